"""From a Hydra command line to the study runner."""

import itertools
import logging
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from jaxel._cache import enable_compilation_cache
from jaxel.cli.study import compat, configs
from jaxel.cli.study.messages import explain
from jaxel.cli.study.placing import Cell, fits, place
from jaxel.cli.study.run import RUN_KEYS, Run
from jaxel.errors import InputError, SolverError
from jaxel.studies import runner, sweep
from jaxel.studies.store import Store, read_json
from jaxel.studies.swept import RECORD, Swept, by_key, saved_config, sweep_runs, swept_values
from jaxel.studies.workers import kept_workers

# A config key that holds an index into the folders being resumed. `resume` sweeps over this key, so
# that Hydra starts one job for each folder.
_FOLDER = "_folder"


def start(name: str, words: Sequence[str]) -> None:
    """Run the config called `name`, or the file `name`."""
    study = None
    if name.endswith((".yaml", ".yml")):
        path = Path(name).expanduser()
        study = (read_json(path.with_name("study.json")) or {}).get("study")
        name = f"{path.stem}_file"
        try:
            compat.store(name, OmegaConf.load(path))
        except (OSError, ValueError, YAMLError) as error:
            raise InputError(f"Could not read the config {path}: {explain(error)}") from error
    App(study).launch(name, words)


def resume(root: Path, words: Sequence[str]) -> None:
    """Run the saved config of each run in `root`."""
    folders = list(sweep_runs(root))
    if not folders:
        raise InputError(f"{root} holds no study. Give the `out` folder of a study or a sweep.")
    for folder in folders:
        if saved_config(folder) is None:
            raise InputError(
                f"{folder} has no config.yaml, as it was run from Python. Call run_study again."
            )
    homes = [(read_json(folder / RECORD) or {}).get("started_in") for folder in folders]
    node = {"defaults": configs.BARE_DEFAULTS, "out": None, "replicates": None, _FOLDER: 0}
    compat.store("resume", node)
    each = ["--multirun", f"{_FOLDER}=range({len(folders)})"] if len(folders) > 1 else []
    App(None, folders).launch("resume", [*each, *words], [home for home in homes if home])


def show_sweep(root: Path) -> None:
    print(*sweep.collect(root), sep="\n")


class App:
    """Plans the runs of one command, and computes each when Hydra calls `run` with its config.

    On a cluster, each job gets a pickled copy of this object.
    """

    def __init__(self, study: str | None, resumed: Sequence[Path] = ()) -> None:
        self.study, self.resumed = study, resumed
        self.swept_keys: list[str] = []
        self.is_array = False
        self.folders: dict[tuple[str, ...], Path] = {}
        self.runs: list[Run] = []
        self.rechecked: Path | None = None

    def launch(self, name: str, words: Sequence[str], homes: Sequence[str] = ()) -> None:
        # The user's modules lie in the working folder, or in `homes`, where resumed runs were first
        # started. Put these on PYTHONPATH as well as sys.path, so that cluster jobs find them too.
        paths = list(dict.fromkeys([os.getcwd(), *homes]))
        sys.path += paths
        inherited = os.environ.get("PYTHONPATH")
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [inherited, *paths]))
        # Make Hydra raise errors, which are handled below, instead of printing them and exiting.
        os.environ["HYDRA_FULL_ERROR"] = "1"
        configs.register()
        PlanSweep.app = self
        failure = None
        try:
            with kept_workers():
                compat.main(name, words, self.run)
        except _Abort as abort:
            self.runs = []
            failure = abort.__cause__
        except Exception as error:
            failure = error
        except KeyboardInterrupt:
            print("The same command goes on from the finished shards.", file=sys.stderr)
            raise
        self._finish(failure)

    def run(self, config: DictConfig) -> None:
        _set_up_process()
        hydra_config = HydraConfig.get()
        overrides = by_key(hydra_config.overrides.task)
        if self.folders:
            run = self._build(config)
            run.move_to(self.folders[self._identify(overrides)])
        else:
            self._plan([(run := self._build(config), overrides)], str(hydra_config.job.config_name))
        if run.computes:
            run.compute(rechecked=run.store.folder == self.rechecked)
        # The job that completes a run writes its summary, so an unfinished sweep can be collected.
        if run.config.job is None or run.is_complete():
            run.merge()

    def plan_sweep(self, config: DictConfig, name: str) -> None:
        """Build every run of a sweep, so that a bad one fails before any is queued."""
        parser = OverridesParser.create(GlobalHydra.instance().config_loader())
        preset = [f"{key}={value}" for key, value in (config.hydra.sweeper.params or {}).items()]
        choices = {}
        for override in parser.parse_overrides([*preset, *config.hydra.overrides.task]):
            key = override.get_key_element()
            choices[key] = [str(override.input_line)]
            if override.is_sweep_override():
                choices[key] = [f"{key}={value}" for value in override.sweep_string_iterator()]
                self.is_array |= key == "job"
                self.swept_keys += [] if key == "job" else by_key([key])
        cells = {
            self._identify(each): each for each in map(by_key, itertools.product(*choices.values()))
        }
        self._plan([(self._compose(name, each), each) for each in cells.values()], name)
        self.folders = {key: run.store.folder for key, run in zip(cells, self.runs, strict=True)}
        if config.hydra.launcher._target_.endswith(".SlurmLauncher"):
            from jaxel.cli.study import slurm

            slurm.prepare(config.hydra.launcher)

    def _plan(self, cells: Sequence[Cell], name: str) -> None:
        """Find the runs' folders and check them. Only then is anything written."""
        runs, others = [run for run, _ in cells], []
        for root in [] if self.resumed else dict.fromkeys(run.root for run in runs):
            others += place(
                [cell for cell in cells if cell[0].root == root],
                [key for key in self.swept_keys if key != "out"],
                lambda overrides: self._compose(name, overrides),
            )
        for run in runs:
            run.store.check()
        if runs[0].computes:
            # Before writing, check that the code still reproduces one started run, if there is any.
            if started := next((run for run in (*runs, *others) if run.store.started), None):
                runner.verify(started.study, started.store)
                self.rechecked = started.store.folder
            for run in runs:
                run.save()
            for run in others:
                if run.store.started or fits(run, run.store.folder):
                    run.record()
                else:  # Nothing is computed yet, so overwrite its settings with the new ones.
                    run.save()
        self.runs = runs

    def _compose(self, name: str, overrides: Swept) -> Run:
        return self._build(hydra.compose(name, list(overrides.values())))

    def _build(self, config: DictConfig) -> Run:
        if not self.resumed:
            return Run(config, self.study)
        given = {str(key): config[key] for key in config if config[key] is not None}
        folder = self.resumed[given.pop(_FOLDER)]
        if extra := [key for key in given if key not in RUN_KEYS or key in ("out", "study")]:
            raise InputError(f"resume keeps a study's settings, so it takes no {extra[0]!r}.")
        saved = (saved_config(folder) or {}) | given | {"out": str(folder)}
        saved.pop("defaults", None)
        return Run(OmegaConf.create(saved), Store.existing(folder).study)

    def _identify(self, overrides: Swept) -> tuple[str, ...]:
        return tuple(overrides[key] for key in self.swept_keys)

    def _finish(self, failure: BaseException | None) -> None:
        """Merge what a job array computed, gather the sweep, and report any failure."""
        arrays = self.runs if self.is_array else []
        lacking = []
        for run in arrays:
            if gaps := run.store.missing(range(run.config.replicates)):
                lacking.append(f"{run.store.folder} lacks {run.store.name_gaps(gaps)}.")
            else:
                run.merge()
        roots = [run.root for run in self.runs if run.swept is not None]
        if self.runs and len(self.resumed) > 1:
            roots.append(Path(os.path.commonpath(self.resumed)))
        # If a run of a sweep was extended on its own, bring the sweep's table up to date too.
        folders = [run.store.folder for run in self.runs if swept_values(run.store.folder)]
        around = (each for folder in folders for each in (folder, folder.resolve().parent))
        roots += [each for each in around if (each / "sweep.csv").exists()]
        for root in {root.resolve(): root for root in reversed(roots)}.values():
            show_sweep(root)
        if lacking or (arrays and failure):
            failed = [f"A job failed: {explain(failure)}"] if failure else []
            again = ["The same command computes only what is missing."] if lacking else []
            raise SolverError(" ".join([*failed, *lacking, *again])) from failure
        if isinstance(failure, HydraException | OmegaConfBaseException | YAMLError):
            raise InputError(explain(failure)) from failure
        if failure is not None:
            raise failure

    def __getstate__(self) -> dict[str, Any]:
        # A cluster job gets this pickled state, and its machine may have different code. So drop
        # `rechecked`, which makes the job check for itself that it reproduces the stored results.
        return vars(self) | {"runs": [], "rechecked": None}


class _Abort(BaseException):
    """Carries an error out of a Hydra callback.

    It is no `Exception`, because Hydra would catch that, give a warning and go on.
    """


class PlanSweep(Callback):
    """Hydra's hook for `App.plan_sweep`."""

    app: ClassVar[App]

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        _set_up_process()
        try:
            self.app.plan_sweep(config, kwargs["config_name"])
        except Exception as error:
            raise _Abort from error


def _set_up_process() -> None:
    # Keep JAX from reserving most of a GPU's memory, which the worker processes need.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    enable_compilation_cache()
    # Hydra turns on INFO logging, at which these libraries would report every step.
    for library in ("fontTools", "jax", "matplotlib"):
        logging.getLogger(library).setLevel(logging.WARNING)

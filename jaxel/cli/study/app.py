"""From a Hydra command line to the study runner."""

import difflib
import itertools
import logging
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, InstantiationException, MissingConfigException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from jaxel._cache import enable_compilation_cache
from jaxel.cli.study import configs
from jaxel.cli.study.catalogue import STUDIES
from jaxel.cli.study.placing import Cell, fits, place
from jaxel.cli.study.run import RUN_KEYS, Run
from jaxel.errors import InputError, JaxelError, SolverError
from jaxel.studies import runner, sweep
from jaxel.studies.store import Store, read_json
from jaxel.studies.swept import RECORD, Swept, by_key, saved_config, sweep_runs, swept_values

_FOLDER = "_folder"  # the key that a resumed sweep's jobs are told apart by


def start(name: str, words: Sequence[str]) -> None:
    """Run the config called `name`, or the file `name`."""
    study = name if name in STUDIES else None
    if name.endswith((".yaml", ".yml")):
        path = Path(name).expanduser()
        study = (read_json(path.with_name("study.json")) or {}).get("study")
        name = f"{path.stem}_file"
        try:
            ConfigStore.instance().store(name, OmegaConf.load(path))
        except (OSError, ValueError, YAMLError) as error:
            raise InputError(f"Could not read the config {path}: {_explain(error)}") from error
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
    ConfigStore.instance().store("resume", node)
    each = ["--multirun", f"{_FOLDER}=range({len(folders)})"] if len(folders) > 1 else []
    App(None, folders).launch("resume", [*each, *words], [home for home in homes if home])


def show_sweep(root: Path) -> None:
    print(*sweep.collect(root), sep="\n")


class App:
    """Hydra's task. A cluster's jobs each get a copy of it."""

    def __init__(self, study: str | None, resumed: Sequence[Path] = ()) -> None:
        self.study, self.resumed = study, resumed
        self.swept_keys: list[str] = []
        self.folders: dict[tuple[str, ...], Path] = {}
        self.runs: list[Run] = []
        self.rechecked: Path | None = None

    def launch(self, name: str, words: Sequence[str], homes: Sequence[str] = ()) -> None:
        # A cluster's jobs must find the user's modules too.
        paths = list(dict.fromkeys([os.getcwd(), *homes]))
        sys.path += paths
        inherited = os.environ.get("PYTHONPATH")
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [inherited, *paths]))
        os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach the handlers below
        configs.register()
        PlanSweep.app = self
        # Hydra reads a relative --config-path from this module's folder.
        pairs = itertools.pairwise(["", *words])
        argv = [os.path.abspath(w) if flag in ("-cp", "--config-path") else w for flag, w in pairs]
        before, sys.argv = sys.argv, [f"jaxel study {name}", *argv]
        failure = None
        try:
            hydra.main(None, name, version_base="1.3")(self.run)()
        except _Abort as abort:
            self.runs = []
            failure = abort.__cause__
        except Exception as error:
            failure = error
        except KeyboardInterrupt:
            print("The same command goes on from the finished shards.", file=sys.stderr)
            raise
        finally:
            sys.argv = before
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
        # The job that ends a run summarises it, so that a sweep can be collected as it goes.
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
            # One started run shows whether the code has changed, before new runs join old ones.
            if started := next((run for run in (*runs, *others) if run.store.started), None):
                runner.verify(started.study, started.store)
                self.rechecked = started.store.folder
            for run in runs:
                run.save()
            for run in others:
                # One that has not begun follows a mended setting.
                run.record() if run.store.started or fits(run, run.store.folder) else run.save()
        self.runs = runs

    def _compose(self, name: str, overrides: Swept) -> Run:
        return self._build(hydra.compose(name, list(overrides.values())))

    def _build(self, config: DictConfig) -> Run:
        if not self.resumed:
            return Run(config, self.study)
        if extra := [key for key in config if key not in (*RUN_KEYS, _FOLDER)] + ["out"] * bool(
            config.out
        ):
            raise InputError(f"resume keeps a study's settings, so it takes no {extra[0]!r}.")
        folder = self.resumed[config[_FOLDER]]
        saved = {
            key: value for key, value in (saved_config(folder) or {}).items() if key != "defaults"
        }
        given = {key: config[key] for key in RUN_KEYS if config.get(key) is not None}
        return Run(
            OmegaConf.create(saved | given | {"out": str(folder)}), Store.existing(folder).study
        )

    def _identify(self, overrides: Swept) -> tuple[str, ...]:
        return tuple(overrides[key] for key in self.swept_keys)

    def _finish(self, failure: BaseException | None) -> None:
        """Merge what a job array computed, gather the sweep, and report any failure."""
        arrays = [run for run in self.runs if self.folders and run.config.job is not None]
        lacking = []
        for run in arrays:
            if gaps := run.store.missing(range(run.config.replicates)):
                lacking.append(f"{run.store.folder} lacks {run.store.name_gaps(gaps)}. ")
            else:
                run.merge()
        roots = [run.root for run in self.runs if run.swept is not None]
        if self.runs and len(self.resumed) > 1:
            roots.append(Path(os.path.commonpath(self.resumed)))
        # A run that was extended by itself must not leave its sweep's table behind.
        folders = [run.store.folder for run in self.runs if swept_values(run.store.folder)]
        around = (each for folder in folders for each in (folder, folder.resolve().parent))
        roots += [each for each in around if (each / "sweep.csv").exists()]
        for root in {root.resolve(): root for root in reversed(roots)}.values():
            show_sweep(root)
        if failure is None:
            return
        if arrays:
            raise SolverError(
                f"A job failed: {_explain(failure)} {''.join(lacking)}"
                "The same command computes only what is missing."
            ) from failure
        if isinstance(failure, HydraException | OmegaConfBaseException | YAMLError):
            raise InputError(_explain(failure)) from failure
        raise failure

    def __getstate__(self) -> dict[str, Any]:
        # A job may find other code on its node, so it checks its folder itself.
        return vars(self) | {"runs": [], "rechecked": None}


class _Abort(BaseException):
    """Carries an error out of a callback. Hydra would only warn of an Exception, and go on."""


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
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # workers share the GPUs
    enable_compilation_cache()
    for library in ("fontTools", "jax", "matplotlib"):  # Hydra would print their every step
        logging.getLogger(library).setLevel(logging.WARNING)


def _explain(error: BaseException) -> str:
    """Hydra's, OmegaConf's or submitit's complaint, as one line that names the fix."""
    text, cause = str(error), error.__cause__
    if isinstance(error, InstantiationException) and isinstance(cause, JaxelError):
        return f"{text.rpartition('full_key: ')[2]}: {cause}"
    if absent := re.match("Error locating target ('.+?')", text):
        reason = str(cause and (cause.__cause__ or cause)).partition("\n")[0]
        return (
            f"Could not import {absent[1]}: {reason}. Check the name, and start from the folder "
            "that holds the module."
        )
    if isinstance(error, MissingConfigException) and "hydra/launcher/submitit" in text:
        return "This launcher needs submitit. Install jaxel with its 'cluster' extra."
    if unknown := re.match("Cannot find primary config '(.+?)'", text):
        return (
            f"There is no study {unknown[1]!r}, and no {unknown[1]}.yaml here or in conf/. Give "
            f"one of {', '.join(STUDIES)}, or start your own with `jaxel study new NAME`."
        )
    if misspelt := re.match(r"Could not override '(.+)'.\nTo append to your config", text):
        keys = [key for schema, _ in STUDIES.values() for key in schema.__dataclass_fields__]
        near = set(difflib.get_close_matches(misspelt[1], keys, n=1)) - {misspelt[1]}
        return (
            f"There is no key {misspelt[1]!r}. "
            + "".join(f"Did you mean {key!r}? " for key in near)
            + "--help lists the keys; a new key for a class of your own starts with +."
        )
    if isinstance(cause, OmegaConfBaseException):
        text = f"{text}: {cause}"
    # What follows these is a list of folders, or a job's whole log.
    text = re.split("Config search path:|Error stream produced|No error stream produced", text)[0]
    return " ".join(text.split()).rstrip(".") + "."

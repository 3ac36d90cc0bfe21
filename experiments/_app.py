"""From a Hydra command line to the study runner. Each script here calls `main`."""

import dataclasses
import difflib
import itertools
import logging
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ClassVar
from urllib.parse import quote

import hydra
from _config import RunConfig, Stage
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, InstantiationException
from hydra.experimental.callback import Callback
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from jaxel._cache import enable_compilation_cache
from jaxel._checks import check_whole
from jaxel._precision import float64
from jaxel.errors import InputError, JaxelError
from jaxel.studies import Study
from jaxel.studies.runner import fill, merge, open_store

HERE = Path(__file__).resolve().parent
BAD_INPUT = 2
_RUN_KEYS = {field.name for field in dataclasses.fields(RunConfig)}
_USER_ERRORS = (JaxelError, HydraException, OmegaConfBaseException)

Build = Callable[..., Study]


def main(name: str, schema: type[RunConfig], build: Build) -> None:
    """Run the study of conf/NAME.yaml.

    `build` gets the keys that are not `RunConfig`'s as keyword arguments, with every `_target_`
    made into its object, and the group `policy` under the name `policies`.
    """
    ConfigStore.instance().store(f"{name}_schema", schema)
    # A cluster's jobs must find this module, and the user's own in the working folder.
    sys.path.append(os.getcwd())
    paths = [os.environ.get("PYTHONPATH"), str(HERE), os.getcwd()]
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach the handler below
    app = CheckSweep.app = App(name, schema, build)
    try:
        try:
            hydra.main(str(HERE.parent / "conf"), name, version_base="1.3")(app.run)()
        except Exception as error:
            if not app.arrays:
                raise
            print(f"error: a job failed: {_explain(error)}", file=sys.stderr)
            app.merge_arrays()
            sys.exit(1)
        app.merge_arrays()
    except _USER_ERRORS as error:
        _fail(error)
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from the finished shards.", file=sys.stderr)
        sys.exit(130)


class Run:
    """One study and its folder, checked but not yet started."""

    def __init__(self, build: Build, config: DictConfig, subfolder: str) -> None:
        self.config = config
        for key in ("replicates", "jobs", "workers", "shard_size"):
            if config[key] is not None:
                check_whole(config[key], key)
        if config.job is None and config.jobs > 1:
            raise InputError("jobs needs a cluster launcher, or job=INDEX to pick one share.")
        if not 0 <= (config.job or 0) < config.jobs:
            raise InputError(
                f"job is {config.job}. Give 0 to jobs - 1, which is {config.jobs - 1}."
            )
        if not config.out:
            raise InputError("out is empty. Give the path of a folder.")
        resolved: Any = OmegaConf.to_container(
            config, resolve=True, throw_on_missing=True, enum_to_str=True
        )
        self.resolved = resolved
        settings = {key: value for key, value in resolved.items() if key not in _RUN_KEYS}
        with float64():
            arguments = instantiate(settings, _convert_="all")
            if "policy" in arguments:
                arguments["policies"] = arguments.pop("policy")
            self.study = build(**arguments)
        self.store = open_store(self.study, Path(config.out, subfolder))

    def compute(self) -> None:
        config = self.config
        self.store.claim()
        if not (self.store.folder / "config.yaml").exists():
            self._write_config()
        job = config.job or 0
        share = range(*(config.replicates * end // config.jobs for end in (job, job + 1)))
        fill(self.study, self.store, share, config.workers, config.shard_size)

    def merge(self) -> None:
        results = merge(self.study, self.store, self.config.replicates)
        self._write_config()
        cost = sum(run["core_seconds"] for run in results.runs)
        print(f"{self.store.folder / 'summary.csv'} ({cost:,.0f} core-seconds in all)")

    def _write_config(self) -> None:
        # How this one call was split up is no part of the study.
        passing = ("preset", "stage", "job", "jobs")
        kept = {key: value for key, value in self.resolved.items() if key not in passing}
        self.store.write_text("config.yaml", "# format_version: 1\n" + OmegaConf.to_yaml(kept))


class App:
    """Hydra's task. A cluster's jobs each get a copy of it."""

    def __init__(self, name: str, schema: type[RunConfig], build: Build) -> None:
        self.name, self.build = name, build
        self.keys = [field.name for field in dataclasses.fields(schema)]
        self.swept: set[str] = set()
        self.arrays: list[Run] = []

    def run(self, config: DictConfig) -> None:
        _set_up_process()
        run = self._plan(config, HydraConfig.get().overrides.task)
        if config.stage is Stage.all:
            run.compute()
        if config.job is None:
            run.merge()

    def check_sweep(self, config: DictConfig) -> None:
        """Build every run of a sweep, so that a bad one fails before any is queued."""
        parser = OverridesParser.create(GlobalHydra.instance().config_loader())
        preset = [f"{key}={value}" for key, value in (config.hydra.sweeper.params or {}).items()]
        choices = {}
        for override in parser.parse_overrides([*preset, *config.hydra.overrides.task]):
            key = override.get_key_element()
            choices[key] = [str(override.input_line)]
            if override.is_sweep_override():
                choices[key] = [f"{key}={value}" for value in override.sweep_string_iterator()]
                self.swept.add(key)
        self.swept -= {"job", "out"}
        runs: dict[Path, Run] = {}
        for overrides in itertools.product(*choices.values()):
            run = self._plan(hydra.compose(self.name, list(overrides)), overrides)
            if runs.setdefault(run.store.folder, run) is run:
                run.store.check()
        self.arrays = [run for run in runs.values() if run.config.job is not None]

    def merge_arrays(self) -> None:
        for run in self.arrays:
            run.merge()

    def _plan(self, config: DictConfig, overrides: Sequence[str]) -> Run:
        if unknown := [key for key in config if key not in self.keys]:
            raise InputError(f"There is no key {unknown[0]!r}. The keys are {self.keys}.")
        varied = sorted(line for line in overrides if line.partition("=")[0] in self.swept)
        return Run(self.build, config, quote(",".join(varied), safe="=,[]+@"))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"arrays": []}


class CheckSweep(Callback):
    """Hydra's hook for `App.check_sweep`."""

    app: ClassVar[App]

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        _set_up_process()
        try:
            self.app.check_sweep(config)
        except Exception as error:  # Hydra would only warn of it, and go on
            _fail(error)


def _set_up_process() -> None:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # workers share the GPUs
    enable_compilation_cache()
    for library in ("fontTools", "jax", "matplotlib"):  # Hydra would print their every step
        logging.getLogger(library).setLevel(logging.WARNING)
    warnings.formatwarning = lambda message, *args, **kwargs: f"warning: {message}\n"


def _explain(error: BaseException) -> str:
    cause = error.__cause__
    if isinstance(error, InstantiationException) and isinstance(cause, JaxelError):
        key = str(error).rpartition("full_key: ")[2]
        return f"{key}: {cause}"
    if misspelt := re.match(r"Could not override '(.+)'.\nTo append to your config", str(error)):
        near = difflib.get_close_matches(misspelt[1], CheckSweep.app.keys, n=1)
        return (
            f"There is no key {misspelt[1]!r}. "
            + (f"Did you mean {near[0]!r}? " if near else "")
            + "--help lists the keys; a new key for a class of your own starts with +."
        )
    if isinstance(cause, OmegaConfBaseException):
        return f"{error}: {cause}"
    return str(error)


def _fail(error: BaseException) -> None:
    print(f"error: {_explain(error)}", file=sys.stderr)
    sys.exit(BAD_INPUT)

"""From a config to a study and its folder."""

import dataclasses
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import jax
from omegaconf import MISSING, DictConfig, OmegaConf

from jaxel._checks import check_whole
from jaxel.backends.precision import float64
from jaxel.cli.study.catalogue import STUDIES, RunConfig, RunStage
from jaxel.cli.study.compat import instantiate
from jaxel.cli.study.configs import BARE_DEFAULTS, CONF
from jaxel.errors import InputError
from jaxel.studies import Study, runner
from jaxel.studies.store import read_json
from jaxel.studies.swept import RECORD, Swept

RUN_KEYS = [field.name for field in dataclasses.fields(RunConfig)]
# The saved config.yaml leaves out these keys. The values of `preset` are already in the study's own
# keys, and the others apply to one command only, such as how it was split into jobs.
_PASSING = ("preset", "stage", "job", "jobs", "needs_gpu")


class Run:
    """One study and its folder, checked but not yet started."""

    def __init__(self, config: DictConfig, study: str | None = None) -> None:
        """`study` names the study if the config does not."""
        given: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        # Fill in the defaults of conf/run.yaml. A user's own config may lack some of those keys,
        # and a saved config.yaml lacks the ones in `_PASSING`.
        usual: Any = OmegaConf.to_container(OmegaConf.load(CONF / "run.yaml"))
        chosen = usual | {"study": study or MISSING} | given
        typed = OmegaConf.merge(RunConfig, {key: chosen[key] for key in RUN_KEYS if key in chosen})
        self.config = cast(RunConfig, OmegaConf.to_object(typed))
        _check(self.config)
        self._settings = {key: value for key, value in given.items() if key not in RUN_KEYS}
        self.study = _build(self.config.study, self._settings)
        self.root = Path(self.config.out).expanduser()
        self.swept: Swept | None = None
        self.move_to(self.root)

    def move_to(self, folder: Path) -> None:
        self.store = runner.open_store(self.study, folder)

    @property
    def computes(self) -> bool:
        return self.config.stage is RunStage.all

    def save(self) -> None:
        """Claim the folder, and store all that `jaxel study resume` needs."""
        self.store.claim()
        kept = {key: getattr(self.config, key) for key in RUN_KEYS if key not in _PASSING}
        saved = {"defaults": BARE_DEFAULTS, **kept, "out": str(self.store.folder), **self._settings}
        self.store.write_text("config.yaml", "# format_version: 1\n" + OmegaConf.to_yaml(saved))
        self.record()

    def record(self) -> None:
        """Store the run's swept values, and the working folder of the command that first ran it.

        `jaxel study resume` looks for the user's modules in that folder.
        """
        record = {"started_in": str(Path.cwd())} | (read_json(self.store.folder / RECORD) or {})
        if self.swept is not None:
            record["swept"] = list(self.swept.values())
        self.store.write_json(RECORD, record)

    def compute(self, rechecked: bool) -> None:
        config = self.config
        if config.needs_gpu and jax.default_backend() != "gpu":
            raise InputError(
                f"This job needs a GPU, and JAX found only a {jax.default_backend()}. Install "
                "jaxel's cuda12 or cuda13 extra, and check that the job is given a GPU. "
                "needs_gpu=false computes without one."
            )
        job = config.job or 0
        share = range(*(config.replicates * end // config.jobs for end in (job, job + 1)))
        runner.compute_missing(
            self.study, self.store, share, config.workers, config.shard_size, rechecked=rechecked
        )

    def is_complete(self) -> bool:
        return not self.store.missing(range(self.config.replicates))

    def merge(self) -> None:
        results = runner.merge(self.study, self.store, self.config.replicates)
        self.save()
        cost = sum(run["core_seconds"] for run in results.runs)
        print(f"{self.store.folder / 'summary.csv'} ({cost:,.0f} core-seconds in all)")


def _check(config: RunConfig) -> None:
    for key in ("replicates", "jobs", "workers", "shard_size"):
        if getattr(config, key) is not None:
            check_whole(getattr(config, key), key)
    if config.job is None and config.jobs > 1:
        raise InputError("jobs needs a cluster launcher, or job=INDEX to pick one share.")
    if not 0 <= (config.job or 0) < config.jobs:
        raise InputError(f"job is {config.job}. Give 0 to jobs - 1, which is {config.jobs - 1}.")
    if not config.out:
        raise InputError("out is empty. Give the path of a folder.")


def _build(name: str, settings: dict[str, Any]) -> Study:
    """Call the study's builder with each `_target_` made into its object."""
    build: Callable[..., Study]
    if name in STUDIES:
        schema, build = STUDIES[name]
        keys = [field.name for field in dataclasses.fields(schema)]
        # The coverage study also takes `target`, which no schema has: users add it with `+target`.
        keys += ["target"] * (name == "coverage")
        if unknown := [key for key in settings if key not in keys]:
            raise InputError(f"There is no key {unknown[0]!r}. The keys are {keys}.")
    else:
        build = instantiate({"study": {"_target_": name, "_partial_": True}})["study"]
    with float64():
        arguments = instantiate(settings)
        signature = inspect.signature(build)
        if "policy" in arguments and "policy" not in signature.parameters:
            arguments["policies"] = arguments.pop("policy")
        if "inference" not in signature.parameters:
            # The config's methods already hold these settings, by referring to ${inference}.
            arguments.pop("inference", None)
        try:
            signature.bind(**arguments)
        except TypeError as error:
            raise InputError(f"The keys do not fit the study {name}: {error}.") from None
        return build(**arguments)

"""Where Hydra looks for configs: the user's conf/, then jaxel's, then the working folder."""

from pathlib import Path
from typing import Any

from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import OmegaConf

import jaxel
from jaxel.cli.study import compat
from jaxel.cli.study.catalogue import STUDIES

_PACKAGE = Path(jaxel.__file__).resolve().parent
# A wheel has conf/ inside the package, and a checkout has it beside the package.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
# The least Hydra `defaults` list with which a config runs: conf/run.yaml and the local launcher.
# Saved configs use it, since they already hold all of the study's own keys.
BARE_DEFAULTS = ["run", "_self_", {"launcher": "local"}]
_SOURCES: list[Any] = Plugins.instance().discover(ConfigSource)
_FileSource: Any = next(source for source in _SOURCES if source.scheme() == "file")


class WorkingFolder(_FileSource):
    """The working folder as a source of configs, with no config groups but those in conf/.

    Hydra takes any subfolder for a group, so a folder named `out` would make it misread `out=x`.
    """

    @staticmethod
    def scheme() -> str:
        return "folder"

    def is_group(self, config_path: str) -> bool:
        return (CONF / config_path).is_dir() and super().is_group(config_path)


class SearchPath(SearchPathPlugin):
    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        if Path("conf").is_dir():
            search_path.append("user", f"file://{Path.cwd() / 'conf'}")
        search_path.append("jaxel", f"file://{CONF}")
        search_path.append("user", f"folder://{Path.cwd()}")


def register() -> None:
    """Tell Hydra of the folders, the studies' schemas and the resolver that conf/ uses."""
    Plugins.instance().register(WorkingFolder)
    Plugins.instance().register(SearchPath)
    compat.register_resolver("jaxel.unless", _unless)
    for name, (schema, _) in STUDIES.items():
        node = OmegaConf.structured(schema)
        node.study = name
        compat.store(f"{name}_schema", node)


def _unless(value: Any, *rivals: Any) -> Any:
    """The resolver `${jaxel.unless:value,rival,...}`: `value`, or None if any rival is set.

    The Slurm configs use it to drop a default, such as `mem_gb`, when the user sets an option that
    cannot go with it, such as `mem_per_cpu`.
    """
    return value if all(rival is None for rival in rivals) else None

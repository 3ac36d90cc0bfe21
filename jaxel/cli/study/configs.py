"""Where Hydra looks for configs: the user's conf/, then jaxel's, then the working folder."""

from pathlib import Path
from typing import Any

from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import OmegaConf

import jaxel

_PACKAGE = Path(jaxel.__file__).resolve().parent
# A wheel has conf/ inside the package, and a checkout has it beside the package.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
# What a config needs to run, with no study's own defaults.
BARE_DEFAULTS = ["run", "_self_", {"launcher": "local"}]


class WorkingFolder(FileConfigSource):
    """Has only jaxel's groups. Hydra would take `out=x` for a group if a folder were called out."""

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
    from jaxel.cli.study.catalogue import STUDIES

    Plugins.instance().register(WorkingFolder)
    Plugins.instance().register(SearchPath)
    OmegaConf.register_new_resolver("jaxel.unless", _unless, replace=True)
    for name, (schema, _) in STUDIES.items():
        node = OmegaConf.structured(schema)
        node.study = name
        ConfigStore.instance().store(f"{name}_schema", node)


def _unless(value: Any, *rivals: Any) -> Any:
    return value if all(rival is None for rival in rivals) else None

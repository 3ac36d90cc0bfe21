"""Which runs a sweep's folder holds, and the values of the swept keys in each."""

import itertools
import json
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from yaml import YAMLError

from jaxel import migrations
from jaxel.errors import InputError
from jaxel.studies.store import read_json
from jaxel.studies.summary_csv import as_number

# Hydra's overrides by key, such as {"environment.bias": "+environment.bias=0.1"}.
Swept = dict[str, str]

RECORD = "command.json"
_LONGEST_NAME = 120


def by_key(overrides: Collection[str]) -> Swept:
    return {line.partition("=")[0].lstrip("+~"): line for line in overrides}


def value_text(override: str) -> str:
    """The value in a `key=value` override, as it was typed but without surrounding quotes."""
    return re.sub(r"""^(['"])(.*)\1$""", r"\2", override.partition("=")[2])


def same_value(first: str, second: str) -> bool:
    """Whether two overrides give one value, as `slope=3` and `slope=3.0` do."""
    words = (re.split(r"([][{},:])", line.partition("=")[2]) for line in (first, second))
    one, other = ([as_number(word.strip(" '\"")) for word in each] for each in words)
    return one == other


def recorded(folder: Path) -> Swept | None:
    """The swept values that `jaxel study` recorded for a run, if it is one of a sweep."""
    swept = (read_json(folder / RECORD) or {}).get("swept")
    return None if swept is None else by_key(swept)


def swept_values(folder: Path) -> Swept:
    """A run's swept values. They are empty for a study that is in no sweep."""
    return recorded(folder) or by_key(migrations.overrides_in_name(folder))


def find_runs(root: Path) -> dict[Path, Swept]:
    """Swept values by folder, for any study in `root` itself and for sweep runs right below it."""
    runs = {root: recorded(root) or {}} if (root / "study.json").exists() else {}
    below = sorted(path.parent for path in root.glob("*/study.json"))
    return runs | {folder: swept for folder in below if (swept := swept_values(folder))}


def sweep_runs(root: Path) -> dict[Path, Swept]:
    """Swept values by folder, filled in by `completed`, for the sweep or lone study in `root`."""
    found = find_runs(root)
    runs = {folder: swept for folder, swept in found.items() if recorded(folder) is not None}
    runs = runs or {folder: swept for folder, swept in found.items() if folder != root} or found
    typed = [item for swept in runs.values() for item in swept.items()]
    return {folder: completed(folder, swept, dict(typed)) for folder, swept in runs.items()}


def completed(folder: Path, swept: Swept, keys: Swept) -> Swept:
    """`swept`, plus an override for each of `keys` that was not swept when this run was made.

    The added values come from the config.yaml in the run's `folder`.
    """
    lacking = [key for key in keys if key not in swept]
    config = saved_config(folder) if lacking else None
    found = {}
    for key in lacking if config else ():
        value: Any = config
        for step in key.split("."):
            value = value.get(step, {}) if isinstance(value, dict) else {}
        # Skip a key that is absent, or that names a Hydra config group: the saved config holds the
        # group's contents, but not the name of the option that was chosen.
        if not isinstance(value, dict):
            text = json.dumps(value, separators=(",", ":"), ensure_ascii=False)
            found[key] = f"{keys[key].partition('=')[0]}={text}"
    return swept | found


def saved_config(folder: Path) -> dict[str, Any] | None:
    """A run's config.yaml. A study that was run from Python has none."""
    path = folder / "config.yaml"
    if not path.is_file():
        return None
    try:
        config = OmegaConf.load(path)
        if not isinstance(config, DictConfig) or "replicates" not in config:
            raise ValueError("it has no key replicates")
    except (OSError, ValueError, YAMLError) as error:
        raise InputError(
            f"Could not read {path}: {error}. Delete it, and repeat the study's first command."
        ) from error
    return OmegaConf.to_container(config)  # type: ignore[return-value]


def free_folder(root: Path, swept: Swept, taken: Collection[Path]) -> Path:
    """A folder for a new run, named after its swept values and unlike any in `taken`.

    The name has no character that a shell or Hydra would need quoted.
    """
    words = (f"{key}_{value_text(line)}" for key, line in sorted(swept.items()))
    name = "+".join(re.sub(r"[^A-Za-z0-9.-]+", "_", word).strip("_.") for word in words)
    names = {folder.name.lower() for folder in taken}
    numbered = (name[:_LONGEST_NAME] + f"+{n}" * (n > 1) for n in itertools.count(1))
    return root / next(name for name in numbered if name.lower() not in names)


def swept_caption(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in values.items())

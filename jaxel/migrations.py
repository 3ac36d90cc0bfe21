"""Convert what earlier releases stored into the form that the present code reads.

Every such conversion is in this module. None of them writes to a file: missing fields are filled in
as the file is read. `tests/promises/` holds a folder of each release's files. A pickled anytime
interval needs no conversion, so long as the classes in it keep their modules and their fields.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from jaxel.errors import warn

Json = dict[str, Any]

_NEXT_OVERRIDE = re.compile(r",(?=[+~]*[\w.@/]+=)")
_CHANGED_METHODS = {
    "GaussianDR": "was stored before it could fit a model",
    "VerdictMethod": "was stored when a verdict needed two priors to agree",
}
# Matches a study's stored settings if an environment simulates a whole table of data: either a
# built-in trial, or a user's class that has a `table` method.
_DRAWS_TABLES = re.compile(r"'jaxel\.(Randomised|Confounded)Trial'|'table': \{")


def saved_posterior(kind: str, meta: Json, arrays: Json) -> tuple[Json, Json]:
    """A saved posterior's metadata and arrays, with the fields that older files lack filled in.

    If the file does not record that the density is log-concave, no shape is assumed.
    """
    absent: Json = {"of_values": True, "of_costs": False, "log_concave": False}
    absent |= {"ripple": 0.0, "left_out": 1e-6}
    if kind == "line posterior" and "cumulative" not in arrays:
        cumulative = np.append(0, np.cumsum(arrays["density"] * np.diff(arrays["edges"])))
        total = cumulative[-1]
        arrays = arrays | {"cumulative": cumulative / total, "density": arrays["density"] / total}
    return absent | meta, arrays


def saved_evaluation(meta: Json) -> Json:
    """A saved evaluation's metadata, with empty `columns` and `verdict` if the file lacks them."""
    record = {"columns": {}} | meta["record"]
    record["comparisons"] = [{"verdict": None} | entry for entry in record["comparisons"]]
    return meta | {"record": record}


def study_manifest(manifest: Json) -> Json:
    """The contents of a study.json, with the two fields that the first release did not write.

    That release could not add interval methods to an existing folder, so the folder's settings are
    also the ones that it was begun with.
    """
    return {"method_axis": None, "first_settings": manifest["settings"]} | manifest


def shard_meta(meta: Json, first_settings: Mapping[str, Any]) -> Json:
    """The metadata of a shard (a stored batch of a study's replicates), with "outdated" added.

    "outdated" maps each interval method whose stored results may differ from what the present code
    computes to the reason for that.
    """
    # A shard that records "method_seconds" is newer than every change that is looked for below.
    if "method_seconds" in meta:
        return meta | {"outdated": {}}
    # Shards of the first release hold only a hash of the settings, so use the folder's settings.
    settings = meta.get("settings", first_settings)
    reasons = dict(_CHANGED_METHODS)
    if "settings" not in meta:
        reasons["ClopperPearson"] = "has coins that were seeded by the data, so it has no guarantee"
    methods, outdated = settings.get("methods"), {}
    for name, method in methods.items() if isinstance(methods, Mapping) else ():
        if _DRAWS_TABLES.search(str(settings.get("environments"))):
            outdated[name] = "was stored before clusters and models had their present recipe"
        for kind, reason in reasons.items():
            if f"'class': 'jaxel.{kind}'" in str(method):
                outdated[name] = reason
    return meta | {"settings": settings, "method_seconds": {}, "outdated": outdated}


def summary_scope(runs_record: Json, stored: Json) -> Json:
    """The contents of a runs.json, with the replicates and methods that the run's summary covers.

    Older files do not record those, so they are taken from `stored`.
    """
    return runs_record if "replicates" in runs_record else runs_record | stored


def overrides_in_name(folder: Path) -> list[str]:
    """A run's swept settings, read from a folder name such as `slope=3,seed=1`.

    This serves for older runs, which did not record their swept settings in a file.
    """
    return _NEXT_OVERRIDE.split(unquote(folder.name)) if "=" in folder.name else []


def without_twin_runs(values: Mapping[Path, Json]) -> dict[Path, Json]:
    """Drop duplicate runs from a sweep, with a warning. `values` maps folders to swept settings.

    Among runs with equal settings, the one with the newest summary.csv is kept. The first release
    made a second folder for a run when a sweep was repeated over fewer keys.
    """

    def summarised(path: Path) -> float:
        return max((each.stat().st_mtime for each in path.glob("summary.csv")), default=0)

    latest = {tuple(values[path].values()): path for path in sorted(values, key=summarised)}
    for path, swept in values.items():
        if (twin := latest[tuple(swept.values())]) != path:
            warn(f"{path} is left out: it has the swept values of {twin}, which is newer.")
    return {path: swept for path, swept in values.items() if path in latest.values()}

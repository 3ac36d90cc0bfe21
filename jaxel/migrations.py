"""What earlier releases stored, in the form that the present code reads.

Every such rule is here. Files are never rewritten: their contents are completed as they are read.
`tests/promises/` holds a folder of each release's files. A pickled anytime interval needs no rule,
so long as the classes in it keep their modules and their fields.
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
# In a study's settings: a built-in trial, or a user's class with the method `table`.
_DRAWS_TABLES = re.compile(r"'jaxel\.(Randomised|Confounded)Trial'|'table': \{")


def saved_posterior(kind: str, meta: Json, arrays: Json) -> tuple[Json, Json]:
    """A posterior's metadata and arrays. A file that is silent on its shape may have any."""
    absent = {"of_values": True, "of_costs": False, "ripple": 0.0, "log_concave": False}
    if kind == "line posterior" and "cumulative" not in arrays:
        cumulative = np.append(0, np.cumsum(arrays["density"] * np.diff(arrays["edges"])))
        total = cumulative[-1]
        arrays = arrays | {"cumulative": cumulative / total, "density": arrays["density"] / total}
    return absent | meta, arrays


def saved_evaluation(meta: Json) -> Json:
    """An evaluation's metadata. Early records have no verdicts, nor say how columns were read."""
    record = {"columns": {}} | meta["record"]
    record["comparisons"] = [{"verdict": None} | entry for entry in record["comparisons"]]
    return meta | {"record": record}


def study_manifest(manifest: Json) -> Json:
    """A study.json. In the first release, a folder's methods could not be added to."""
    return {"method_axis": None, "first_settings": manifest["settings"]} | manifest


def shard_meta(meta: Json, first_settings: Mapping[str, Any]) -> Json:
    """A shard's metadata, and under "outdated" why any method is no longer computed as it was."""
    if "method_seconds" in meta:  # Every shard has had this since those methods last changed.
        return meta | {"outdated": {}}
    settings = meta.get("settings", first_settings)  # The first release stored only their hash.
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
    """A runs.json. One that does not say what its summary covers is taken to cover all `stored`."""
    return runs_record if "replicates" in runs_record else runs_record | stored


def overrides_in_name(folder: Path) -> list[str]:
    """The swept values of a run that recorded none, from a name such as `slope=3,seed=1`."""
    return _NEXT_OVERRIDE.split(unquote(folder.name)) if "=" in folder.name else []


def without_twin_runs(values: Mapping[Path, Json]) -> dict[Path, Json]:
    """Of a sweep's runs with equal swept values, the one that was summarised last.

    The first release made a second folder for a run when a sweep was repeated over fewer keys.
    """

    def summarised(path: Path) -> float:
        return max((each.stat().st_mtime for each in path.glob("summary.csv")), default=0)

    latest = {tuple(values[path].values()): path for path in sorted(values, key=summarised)}
    for path, swept in values.items():
        if (twin := latest[tuple(swept.values())]) != path:
            warn(f"{path} is left out: it has the swept values of {twin}, which is newer.")
    return {path: swept for path, swept in values.items() if path in latest.values()}

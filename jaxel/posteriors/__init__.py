"""From the log-likelihood to probabilities."""

from importlib import import_module
from typing import Any

from jaxel.errors import InputError

_CLASSES = {
    "line posterior": ("line", "LinePosterior"),
    "stepped posterior": ("quantile", "SteppedPosterior"),
    "plane posterior": ("plane", "PlanePosterior"),
    "draws posterior": ("draws", "DrawsPosterior"),
}


def restore(kind: str, meta: dict[str, Any], arrays: dict[str, Any]) -> Any:
    """The posterior whose `save` wrote these contents."""
    if kind not in _CLASSES:
        raise InputError(f"The file holds a {kind!r}, which is not a posterior or an evaluation.")
    module, name = _CLASSES[kind]
    posterior = getattr(import_module(f"{__name__}.{module}"), name)._restored(meta, arrays)
    posterior._of_values, posterior._of_costs = meta["of_values"], meta["of_costs"]
    return posterior

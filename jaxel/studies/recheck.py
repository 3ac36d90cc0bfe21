"""Recompute a sample of a study's stored results, to catch code that has changed since."""

from typing import Any

import numpy as np

from jaxel.errors import InputError
from jaxel.studies.protocols import Arrays, Study
from jaxel.studies.store import Shard, Store
from jaxel.studies.workers import Recorder

# A recomputed number may differ from the stored one by this share of itself. For the arrays named
# in `_ON_AN_INTERVALS_SCALE`, it may differ by this share of its interval's width instead.
TOLERANCE = 1e-3
_ON_AN_INTERVALS_SCALE = ("low", "high", "width", "miss", "estimate", "mean")


def recheck(recorder: Recorder, store: Store, prepared: Arrays | None = None) -> None:
    """Raise unless the constants, and one replicate of each method, come out as they are stored."""
    constants = recorder.discard(recorder.constants()) if prepared is None else prepared
    if (stored := store.constants()) is not None:
        _compare(recorder.study, store, "the constants", stored, constants)
    for shard in store.samples():
        arrays = store.arrays(shard)
        # Recompute the replicate with the most distinct numbers. A dull one, such as a log with no
        # reward, would give the same few numbers even after many changes to the code.
        variety = [
            sum(np.unique(array[row]).size for array in arrays.values())
            for row in range(len(shard.replicates))
        ]
        index = shard.replicates[int(np.argmax(variety))]
        one = Shard(range(index, index + 1), shard.methods)
        fresh = recorder.discard(recorder.shard(one, constants if stored is None else stored))
        _compare(recorder.study, store, f"replicate {index}", store.arrays(one), fresh)


def _compare(study: Study, store: Store, place: str, stored: Arrays, fresh: Arrays) -> None:
    tolerances = _tolerances(stored) | getattr(study, "tolerances", lambda _: {})(stored)
    for name in {**stored, **fresh}:
        if found := _difference(stored.get(name), fresh.get(name), tolerances.get(name)):
            raise InputError(
                f"{store.folder} holds stale results: in {place}, {name} {found}. Your code, what "
                "it reads, or a library has changed, or a method is random without a seed. No "
                "stored result was changed. Undo the change, or set `out` to another folder."
            )


def _tolerances(arrays: Arrays) -> dict[str, Any]:
    tolerances: dict[str, Any] = {name: np.inf for name in arrays if name.endswith("seconds")}
    if "true_value" in arrays and "true_value_se" in arrays:
        # True values are recomputed on the same Monte Carlo points, so only rounding in a learner's
        # fit can move them. Allow just a tenth of their standard error.
        tolerances["true_value"] = 0.1 * arrays["true_value_se"] + 1e-6 * abs(arrays["true_value"])
    if "low" in arrays and "high" in arrays and arrays["low"].shape == arrays["high"].shape:
        allowed = TOLERANCE * abs(arrays["high"] - arrays["low"]) + 1e-9 * abs(arrays["high"])
        for name in set(_ON_AN_INTERVALS_SCALE) & set(arrays):
            if arrays[name].shape == allowed.shape:
                tolerances[name] = allowed
            elif arrays[name].shape == allowed.shape[:-1]:  # point estimates lack the levels axis
                tolerances[name] = allowed.max(axis=-1)
    return tolerances


def _difference(stored: Any, fresh: Any, tolerance: Any) -> str | None:
    if np.all(tolerance == np.inf):
        return None
    if stored is None or fresh is None or stored.shape != fresh.shape:
        there, here = ("absent" if a is None else f"of shape {a.shape}" for a in (stored, fresh))
        return f"is {there} there and {here} now"
    agree = stored == fresh
    if stored.dtype.kind in "fc" and fresh.dtype.kind in "fc":
        if tolerance is None:
            size = np.where(np.isfinite(stored), abs(stored), 0)
            tolerance = TOLERANCE * size + 1e-9 * size.max(initial=0)
        agree = agree | (np.isnan(stored) & np.isnan(fresh))
    if tolerance is not None and np.issubdtype(np.result_type(stored, fresh), np.number):
        with np.errstate(invalid="ignore"):
            agree = agree | ((abs(stored - fresh) <= tolerance) & np.isfinite(stored))
    if np.all(agree):
        return None
    at = np.unravel_index(np.argmin(agree), stored.shape)
    return f"has {stored[at].item()!r} there and {fresh[at].item()!r} now"

"""Checks of arguments that several public calls share."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxel.errors import InputError

Floats = NDArray[np.float64]

MAX_POLICIES = 16
MAX_EFFECTIVE_SIZE = 1_000_000
# The relative tolerance for comparing a number with its bound, in float64 and in float32. A weight
# and its bound are often the same ratio rounded in two ways, such as (1/3)/(1/30) and 10.
ROUNDING = 4 * float(np.finfo(np.float64).eps)
SINGLE_ROUNDING = 4 * float(np.finfo(np.float32).eps)


def as_floats(value: Any, name: str) -> Floats:
    """A float64 copy of `value`, in which masked entries are NaN."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("it holds complex numbers")
        if isinstance(value, np.ma.MaskedArray):
            return np.array(np.ma.filled(value.astype(np.float64), np.nan))
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        if type(error).__name__ == "TracerArrayConversionError":
            raise InputError(
                f"{name} is being traced by jit, vmap or grad, and this call works on NumPy "
                "arrays. Inside a transformation, use jaxel.pure.bandit."
            ) from None
        raise InputError(
            f"{name} is not a rectangular array of real numbers ({error}). "
            "Give numbers only, with the same number in every row."
        ) from None


def refuse_rows(bad: NDArray[np.bool_], values: Floats, name: str, problem: str, fix: str) -> None:
    """Raise an `InputError` that names the first entry of `values` where `bad` is True, if any."""
    if not bad.any():
        return
    index = np.unravel_index(np.argmax(bad), bad.shape)
    place = f"row {index[0]}" if index else "its value"
    if bad.ndim > 1 and bad.shape[1] > 1:
        place += f", column {index[1]},"
    others = f" ({bad.sum() - 1} more like it)" if bad.sum() > 1 else ""
    raise InputError(f"{name}: {place} is {float(values[index])!r}, {problem}{others}. {fix}")


def require_finite(values: Floats, name: str) -> None:
    refuse_rows(
        ~np.isfinite(values), values, name, "not a finite number", "Correct or remove that row."
    )


def require_few_policies(policies: int) -> None:
    if policies > MAX_POLICIES:
        raise InputError(
            f"There are {policies} policies, and one likelihood takes at most {MAX_POLICIES}. "
            "Pick the policies that a contrast needs with data.select(...), and give the "
            "contrast over those."
        )


def check_level(level: Any, name: str = "level") -> float:
    """`level` as a float strictly between 0 and 1."""
    value = as_floats(level, name)
    if value.ndim or not 0 < value < 1:
        raise InputError(
            f"{name} must lie strictly between 0 and 1, not {level!r}. For 95%, give 0.95."
        )
    return float(value)


def check_shares(share: Any) -> Floats:
    shares = as_floats(share, "share")
    if not ((shares >= 0) & (shares <= 1)).all():
        raise InputError(f"share is {share!r}. Give numbers from 0 to 1.")
    return shares


def check_whole(value: Any, name: str, least: int = 1) -> int:
    """`value` as an int of at least `least`. A float such as 1e4 is taken if it is whole."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not abs(value) < float("inf") or value != int(value) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_number(value: Any, name: str, least: float = -np.inf, *, as_is: bool = False) -> float:
    """`value` as one finite float of at least `least`.

    Pass `as_is=True` if the caller keeps the original `value` and not the returned float. Text such
    as "0.5" and arrays are then refused, because they would fail later.
    """
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    array = as_floats(value if is_number or not as_is else np.nan, name)
    if array.ndim or not np.isfinite(array) or array < least:
        bound = f" of at least {least:g}" if least > -np.inf else ""
        raise InputError(f"{name} is {value!r}. Give one finite number{bound}.")
    return float(array)

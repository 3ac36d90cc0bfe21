"""Checks of the settings of environments, policies and studies."""

import math
import numbers
from typing import Any

from jaxel.errors import InputError


def check_real(value: Any, name: str, least: float = -math.inf) -> float:
    """`value` as a finite float of at least `least`."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not math.isfinite(value) or value < least:
        bound = f" of at least {least:g}" if least > -math.inf else ""
        raise InputError(f"{name} must be a finite number{bound}, not {value!r}.")
    return float(value)

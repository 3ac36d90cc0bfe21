"""Logarithms that XLA can vectorise. They have no usable derivative.

XLA's built-in logarithms call the C library once for each float64. That would cost as much as all
the other work in a solve that starts near its solution.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROOT_HALF_BITS = np.float64(0.5**0.5).view(np.int64)
_FRACTION_BITS = 52


def log1p(x: Array) -> Array:
    """log(1 + x), to within a few rounding errors. NaN unless 1 + x is positive and finite."""
    return _log(1 + x, x)


def log(x: Array) -> Array:
    """log(x), to within a few rounding errors. NaN unless x is positive and finite."""
    return _log(x, x - 1)


def _log(total: Array, x: Array) -> Array:
    bits = lax.bitcast_convert_type(total, jnp.int64)
    # 1 + x = 2ᵉ m with m in [√½, √2), and log m = 2 atanh(t) for t = (m − 1)/(m + 1).
    exponent = (bits - _ROOT_HALF_BITS) >> _FRACTION_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _FRACTION_BITS), jnp.float64)
    excess = jnp.where(exponent == 0, x, mantissa - 1)
    t = excess / (2 + excess)
    series = jnp.zeros(())
    for power in range(19, 0, -2):
        series = series * (t * t) + 2 / power
    result = exponent.astype(jnp.int32) * np.log(2) + t * series
    return jnp.where((total > 0) & (total < jnp.inf), result, jnp.nan)

"""One spelling of a formula for NumPy arrays and PyTensor variables."""

from typing import Any

import numpy as np
import scipy.special

from bayes_stlcm.errors import InputError

Value = Any  # a number, an array or a PyTensor variable


def is_symbolic(*values: Value) -> bool:
    """Whether any value is a PyTensor variable."""
    return any(hasattr(value, "owner") for value in values)


def namespace(*values: Value) -> Any:
    """``pytensor.tensor`` if any value is symbolic, else ``numpy``."""
    if not is_symbolic(*values):
        return np
    import pytensor.tensor

    return pytensor.tensor


def special(*values: Value) -> Any:
    """Like ``namespace``, for Bessel and gamma functions."""
    return namespace(*values) if is_symbolic(*values) else scipy.special


def power(base: Value, exponent: Value) -> Value:
    """base ** exponent for base ≥ 0, with a finite gradient at 0."""
    if not is_symbolic(exponent) and exponent == 1:
        return base
    if not is_symbolic(base, exponent):
        return base**exponent
    zero = base <= 0
    return (base + zero) ** exponent * (1 - zero)


def require_within(name: str, value: Value, low: float, high: float = np.inf, *, open_low: bool = False) -> None:
    """Refuse a numeric ``value`` that is not finite and between ``low`` and ``high``."""
    if is_symbolic(value):
        return
    v = np.asarray(value)
    if v.dtype.kind not in "iuf" or not np.all(
        np.isfinite(v) & (v >= low) & (v <= high) & ((v > low) | (not open_low))
    ):
        allowed = f"{'above' if open_low else 'at least'} {low:g}" + (f" and at most {high:g}" if high < np.inf else "")
        raise InputError(f"{name} is {value!r}. Give a number that is {allowed}.")


def require_positive(name: str, value: Value) -> None:
    """Refuse a numeric ``value`` that is not finite and positive."""
    require_within(name, value, 0, open_low=True)

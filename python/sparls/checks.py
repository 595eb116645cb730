# SPDX-License-Identifier: GPL-3.0-or-later
"""Checks on parameters and signals. Each returns the clean value, or raises ValueError."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

Check = Callable[[str, Any], Any]


def whole(low: int, high: int) -> Check:
    """An integer from ``low`` to ``high``. Sliders and messages may send it as a float."""

    def check(name: str, value: Any) -> int:
        integral = isinstance(value, Integral) or (
            isinstance(value, Real) and float(value).is_integer()
        )
        if isinstance(value, bool) or not integral or not low <= value <= high:
            raise ValueError(f"{name} must be a whole number from {low} to {high}, got {value!r}")
        return int(value)

    return check


def _number(wording: str, holds: Callable[[Any], bool]) -> Check:
    def check(name: str, value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, Real) or not holds(value):
            raise ValueError(f"{name} must be {wording}, got {value!r}")
        return float(value)

    return check


positive = _number("a finite number above 0", lambda value: 0 < value < math.inf)
not_negative = _number("a finite number, 0 or above", lambda value: 0 <= value < math.inf)
forgetting_factor = _number("in (0, 1]", lambda value: 0 < value <= 1)
doppler = _number("in [0, 0.5] cycles a sample", lambda value: 0 <= value <= 0.5)
finite = _number("a finite number", math.isfinite)
normalised_step = _number("in (0, 2)", lambda value: 0 < value < 2)


def optional(check: Check) -> Check:
    """The same check, which also lets None pass."""
    return lambda name, value: None if value is None else check(name, value)


def flag(name: str, value: Any) -> bool:
    """True or False."""
    if not isinstance(value, Real | np.bool_) or value not in (0, 1):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def like(default: Any) -> Check:
    """The check that a default implies: a flag or a finite number. A count stays an integer."""
    if isinstance(default, bool):
        return flag

    def check(name: str, value: Any) -> float:
        number = finite(name, value)
        return int(number) if isinstance(default, Integral) and number.is_integer() else number

    return check


def seed(name: str, value: Any) -> Any:
    """What seeds NumPy's generator: None, or one or more whole numbers."""
    if isinstance(value, Real) and not isinstance(value, Integral) and float(value).is_integer():
        value = int(float(value))
    try:
        np.random.default_rng(value)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a whole number, 0 or more, got {value!r}") from None
    return value


def sample_type(dtype: Any) -> np.dtype:
    """One of the two sample types that GNU Radio streams carry."""
    for known in (np.dtype(np.complex64), np.dtype(np.float32)):
        try:
            if np.dtype(dtype) == known:
                return known
        except TypeError:
            break
    raise ValueError(f"dtype must be numpy.complex64 or numpy.float32, got {dtype!r}")


def samples(name: str, values: Any, dtype: np.dtype) -> NDArray[Any]:
    """Numbers as a contiguous array of the filter's type, copied only if they must be."""
    if type(values) is np.ndarray and values.dtype == dtype and values.flags.c_contiguous:
        return values
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"the rows of {name} differ in length: cut them to the shortest") from None
    if array.dtype.kind not in "iufc":
        raise ValueError(f"{name} must be an array of numbers, got {array.dtype} values")
    if array.dtype.kind == "c" and dtype.kind != "c":
        raise ValueError(
            f"{name} is complex but the filter is real: make the filter with "
            f"dtype=numpy.complex64, or pass {name}.real"
        )
    with np.errstate(over="ignore"):  # what overflows is then skipped as infinite
        return np.asarray(array, dtype, order="C")

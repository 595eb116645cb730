# SPDX-License-Identifier: GPL-3.0-or-later
"""Files of named arrays (.npz, MAT and HDF5): choose one, and load no other."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .capture import Capture, positive_rate
from .channels import from_iq, from_stored
from .names import iq_pair, pick_name

_RATE_NAME = re.compile(r"fs|sr|rate|samp(le|ling)?_?(rate|freq|frequency)(_hz)?", re.I)
_TIME_NAMES = ("t", "time")


class Variable(NamedTuple):
    """An array of ``size`` numbers. ``load`` gives it, or a stand-in that is read by slices."""

    size: int
    load: Callable[[], Any]


def is_rate_name(name: str) -> bool:
    """Say whether a variable or attribute is named as a sample rate."""
    return bool(_RATE_NAME.fullmatch(_split(name)[1]))


def pick_variable(path: Path, variables: Mapping[str, Variable], choice: str | None) -> Capture:
    """Open ``NAME``, ``NAME:CHANNEL`` or ``I,Q``, or the only signal if there is no choice."""
    names = [name for name, variable in variables.items() if variable.size > 1]
    chosen, channel = _choose(path, names, choice or "")
    name = f"{path}:{','.join(chosen)}"
    if len(chosen) == 1:
        capture = from_stored(variables[chosen[0]].load(), name, channel or None)
    elif len(chosen) == 2 and variables[chosen[0]].size == variables[chosen[1]].size:
        capture = from_iq(variables[chosen[0]].load(), variables[chosen[1]].load(), name)
    else:
        raise ValueError(f"{name} must name two variables of one length, I and then Q")
    capture.sample_rate = _sample_rate(variables, chosen[0])
    return capture


def _choose(path: Path, names: list[str], choice: str) -> tuple[list[str], str]:
    """Return the names of one variable or of I and Q, and the choice of a channel."""
    if choice in names:
        return [choice], ""
    wanted, _, channel = choice.partition(":")
    if len(names) == 1 and wanted[:1].isdecimal() and wanted not in names:
        wanted, channel = "", wanted
    if not wanted:
        signals = [name for name in names if _split(name)[1].lower() not in _TIME_NAMES]
        if len(signals) == 1 or (len(signals) == 2 and (signals := iq_pair(signals))):
            return signals, channel
    parts = [part.lstrip("/") or None for part in wanted.split(",")]
    return [pick_name(str(path), "variable", names, part) for part in parts], channel


def _sample_rate(variables: Mapping[str, Variable], signal: str) -> float | None:
    """Return the rate that stands nearest to the signal, unless several there disagree."""
    rates = [name for name, item in variables.items() if item.size == 1 and is_rate_name(name)]
    scopes = [signal]
    while scopes[-1]:
        scopes.append(_split(scopes[-1])[0])
    by_scope = ([name for name in rates if _split(name)[0] == scope] for scope in scopes)
    nearest = next(filter(None, by_scope), rates)
    values = {positive_rate(np.ravel(variables[name].load()[()])[0].real) for name in nearest}
    return values.pop() if len(values) == 1 else None


def _split(name: str) -> tuple[str, str]:
    """Split the name of a field or a dataset into its parent's and its own."""
    at = max(name.rfind("."), name.rfind("/"))
    return name[: max(at, 0)], name[at + 1 :]

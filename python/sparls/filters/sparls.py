# SPDX-License-Identifier: GPL-3.0-or-later
"""SPARLS as Babadi, Kalouptsidis and Tarokh define it, with their misprints corrected."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from . import checks
from .base import AdaptiveFilter, record
from .lanes import join, padded, planes, split
from .sparls_kernel import SLOT, State, sparls

_FIRST_SLOTS = 16  # columns allocated at the start; they double when they run out


class Sparls(AdaptiveFilter):
    """L1-regularised recursive least squares, by the paper's low-complexity EM iteration.

    It follows the minimum of ``sum forgetting^age |e|^2 / (2 noise_var) + gamma sum |h|``.
    With ``u`` the delay line and ``c = alpha^2 / noise_var``, each sample does::

        Phi = forgetting Phi + conj(u) u^T
        z = forgetting z + conj(u) d
        repeat `iterations` times:
            r = h + c (z - Phi h)
            h = r max(0, 1 - gamma alpha^2 / |r|)

    A given ``alpha`` must keep ``c`` below one over the largest eigenvalue of ``Phi``. With
    ``alpha=None`` the filter measures the cost's curvature along each step and sizes the step by
    it, and admits one new tap a pass. The minimum is the same.
    """

    max_taps = 16384
    _checks: ClassVar[dict[str, checks.Check]] = {
        "forgetting": checks.forgetting_factor,
        "gamma": checks.not_negative,
        "noise_var": checks.positive,
        "alpha": checks.optional(checks.positive),
        "iterations": checks.whole(1, 1_000_000),
    }
    _kernel = sparls
    _cure = "lower `alpha`, or leave it None for a step that is always stable"

    def __init__(
        self,
        num_taps: int,
        *,
        forgetting: float,
        gamma: float,
        noise_var: float,
        alpha: float | None = None,
        iterations: int = 1,
        num_inputs: int = 1,
        dtype: DTypeLike = np.complex64,
    ) -> None:
        super().__init__(
            num_taps,
            num_inputs,
            dtype,
            forgetting=forgetting,
            gamma=gamma,
            noise_var=noise_var,
            alpha=alpha,
            iterations=iterations,
        )

    @classmethod
    def suggest(cls, num_taps: int, input_power: float, noise_var: float) -> dict[str, Any]:
        memory = max(1000, 10 * num_taps)
        # The threshold gamma * noise_var is two standard deviations of an empty tap's gradient.
        gamma = 2 * (input_power * memory / 2 / noise_var) ** 0.5
        return {"forgetting": 1 - 1 / memory, "gamma": gamma, "noise_var": noise_var}

    @property
    def multiplications(self) -> int:
        """Real multiplications since the last reset, in loops over all taps, without padding.

        A product of complex numbers counts 4, and a complex number times a real one 2.
        """
        s, parts = self._state.scalars[0], self._state.g.ndim
        each_tap = int(s["work"]) * parts**2 + int(s["scalings"]) * parts
        return each_tap * self.num_inputs * self.num_taps

    def _new_state(self) -> State:
        scalars = record(
            **dict.fromkeys(("forgetting", "threshold", "step", "curvature", "peak"), float),
            **dict.fromkeys(("iterations", "passes_left", "count", "settling"), np.int64),
            **dict.fromkeys(("work", "scalings"), np.int64),
        )
        scalars["curvature"] = 1
        row = padded(self.num_taps)
        size = self.num_inputs * row
        closed = planes(size, np.float32)
        closed[:size] = np.arange(size) % row < self.num_taps
        g, h, delta, old_g = (planes(size, self.dtype) for _ in range(4))
        self._state = State(scalars, g, closed, np.zeros(0, SLOT), h, delta, old_g, g, row, size)
        self._grow(self.num_inputs + _FIRST_SLOTS)
        self._open(np.arange(row - 1, size, row))
        return self._state

    def _grow(self, count: int) -> None:
        old = self._state
        count, used = min(count, old.size), len(old.slots) * old.size
        columns = planes(count * old.size + 1, self.dtype)
        columns[..., :used] = old.columns[..., :used]
        self._state = old._replace(slots=np.resize(old.slots, count), columns=columns)

    def _open(self, taps: NDArray[Any]) -> None:
        """Give taps the next slots, in a state that has seen no data."""
        state = self._state
        slots = state.slots[state.scalars["count"][0] :][: len(taps)]
        slots["tap"], slots["idle"] = taps, 0
        slots["lag"] = taps // state.row * self._line.arrays.span + taps % state.row
        state.closed[taps] = 0
        state.scalars["count"] += len(taps)

    def _attend(self) -> None:
        if self._state.scalars["passes_left"][0]:
            self._grow(2 * len(self._state.slots))
        else:
            super()._attend()

    def _tune(self) -> None:
        s = self._state.scalars
        s["forgetting"], s["iterations"] = self.forgetting, self.iterations
        s["threshold"] = self.gamma * self.noise_var
        s["step"] = 0 if self.alpha is None else self.alpha**2 / self.noise_var

    def _active(self) -> NDArray[Any]:
        return self._state.slots["tap"][: self._state.scalars["count"][0]]

    def _read_taps(self) -> NDArray[Any]:
        active, taps = self._active(), np.zeros(self._state.size, self.dtype)
        taps[active] = join(self._state.h[..., : len(active)])
        return taps.reshape(self.num_inputs, -1)[:, : self.num_taps]

    def _write_taps(self, taps: NDArray[Any]) -> None:
        rows = np.pad(taps, ((0, 0), (0, self._state.row - self.num_taps))).ravel()
        new = np.setdiff1d(np.flatnonzero(rows), self._active())
        self._grow(len(self._state.slots) + len(new))
        self._open(new)
        split(rows[self._active()], self._state.h)
        # With no data the cost's minimum is zero taps, so these are held until it has some.
        self._state.scalars["settling"] = 2 * taps.size

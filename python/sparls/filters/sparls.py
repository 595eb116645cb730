# SPDX-License-Identifier: GPL-3.0-or-later
"""SPARLS as Babadi, Kalouptsidis and Tarokh define it, with their misprints corrected."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .. import checks
from ..kernels.lanes import PADDING, join, padded, planes, split
from . import change_detection as changes
from .base import AdaptiveFilter, record
from .sparls_kernel import sparls
from .sparls_slots import SLOT, State

_FIRST_SLOTS = 16  # columns allocated at the start; they double when they run out
_SUGGESTED_MEMORY = 1000, 10  # the least in samples, and in filter lengths
_LONGEST_HOLD = 20  # filter lengths for which given taps wait for data: bias against delay
_RANGE = 1e30  # scalars are kept within this factor of 1, so that float32 can take their products
_LARGEST_THRESHOLD, _LARGEST_STEP, _LEAST_STEP = 1e36, 1e38, 1e-300  # likewise
_SLACK = 8  # with this many times the columns in use, most are given back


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
        samples, lengths = _SUGGESTED_MEMORY
        memory = max(samples, lengths * num_taps)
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

    def _history(self) -> int:
        return max(self.num_taps, changes.HISTORY)

    def _new_state(self) -> State:
        scalars = record(
            **dict.fromkeys(("forgetting", "growth", "threshold", "unit", "step"), float),
            **dict.fromkeys(("weight", "curvature", "strongest", "learned_energy"), float),
            **dict.fromkeys(("peak", "first_gain", "first_weight"), float),
            **dict.fromkeys(("iterations", "passes_left", "count", "clock"), np.int64),
            **dict.fromkeys(("settle", "settling", "restarts", "work", "scalings"), np.int64),
            outweighed=bool,
            **changes.FIELDS,
        )
        row = padded(self.num_taps)
        size = self.num_inputs * row
        scalars["weight"] = scalars["curvature"] = 1
        g, first_u, h, delta, slot_u, slot_g = (planes(size, self.dtype) for _ in range(6))
        closed, diagonal, usable = (planes(size, np.float32) for _ in range(3))
        closed[:size] = np.arange(size) % row < self.num_taps
        by_tap, by_slot = (g, closed, first_u), (h, delta, slot_u, slot_g, diagonal, usable)
        # Columns a multiple of 4 KiB apart, or nearly, share cache sets and stall on false aliases.
        pitch = (size | PADDING) + 6 * PADDING
        no_slots = np.zeros(0, SLOT), planes(0, self.dtype)
        self._state = State(scalars, *by_tap, *no_slots, *by_slot, row, size, pitch)
        self._open(np.arange(row - 1, size, row))
        return self._state

    def _open(self, taps: NDArray[Any]) -> None:
        """Give taps the next slots, in a state that has seen no data."""
        new = self._state.scalars["count"][0] + np.arange(len(taps))
        self._resize(len(self._active()) + len(taps) + _FIRST_SLOTS)
        state = self._state
        state.slots["tap"][new], state.slots["idle"][new] = taps, 0
        state.slots["lag"][new] = taps // state.row * self._line.arrays.span + taps % state.row
        state.usable[new], state.closed[taps] = state.closed[taps] > 0, 0
        state.scalars["count"] += len(taps)

    def _resize(self, count: int) -> None:
        old = self._state
        count, used = min(count, old.size), min(count, len(old.slots)) * old.pitch
        columns = planes(count * old.pitch + 1, self.dtype)
        columns[..., :used] = old.columns[..., :used]
        self._state = old._replace(slots=np.resize(old.slots, count), columns=columns)

    def _advance(self, at: int, error: NDArray[Any], start: int, stop: int, adapt: bool) -> int:
        done, s = super()._advance(at, error, start, stop, adapt), self._state.scalars[0]
        self.restarts, s["restarts"] = self.restarts + int(s["restarts"]), 0
        if len(self._state.slots) > _SLACK * max(s["count"], _FIRST_SLOTS):
            self._resize(len(self._state.slots) // 4)
        return done

    def _attend(self) -> None:
        self._resize(2 * len(self._state.slots))

    def _tune(self) -> None:
        s, closed, threshold = self._state.scalars, self._state.closed, self.gamma * self.noise_var
        s["forgetting"], s["growth"] = self.forgetting, 1 / max(self.forgetting, 1 / _RANGE)
        s["iterations"], s["threshold"] = self.iterations, min(threshold, _LARGEST_THRESHOLD)
        s["step"] = 0  # the automatic one
        if self.alpha is not None:
            s["step"] = min(
                max(self.alpha * self.alpha / self.noise_var, _LEAST_STEP), _LARGEST_STEP
            )
        # In this unit the gradient can be squared in float32, at any power of the signals.
        s["unit"] = closed[closed > 0] = np.float32(1 / min(max(threshold, 1 / _RANGE), _RANGE))
        # With little data the cost's minimum is near zero, so known taps wait for half a memory.
        size = self.num_inputs * self.num_taps
        s["settle"] = max(2 * size, 0.5 / max(1 - self.forgetting, 0.5 / _LONGEST_HOLD / size))
        changes.tune(s, size, self.forgetting, least_squares=True)

    def _active(self) -> NDArray[Any]:
        return self._state.slots["tap"][: self._state.scalars["count"][0]]

    def _read_taps(self) -> NDArray[Any]:
        active, taps = self._active(), np.zeros(self._state.size, self.dtype)
        taps[active] = join(self._state.h[..., : len(active)])
        return taps.reshape(self.num_inputs, -1)[:, : self.num_taps]

    def _write_taps(self, taps: NDArray[Any]) -> None:
        rows = np.pad(taps, ((0, 0), (0, self._state.row - self.num_taps))).ravel()
        self._open(np.setdiff1d(np.flatnonzero(rows), self._active()))
        split(rows[self._active()], self._state.h)
        self._state.scalars["first_gain"] = np.sum(np.abs(taps.astype(complex)) ** 2)

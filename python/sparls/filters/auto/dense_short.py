# SPDX-License-Identifier: GPL-3.0-or-later
"""The dense filter for short lengths: weighted RLS, updated on every sample."""

from typing import NamedTuple

import numpy as np

from ...kernels.delay_line import LOST, Line, abs2
from ...kernels.jit import kernel, rare_step
from ...kernels.lanes import (
    DOUBLES,
    NO_DENORMALS,
    Planes,
    get,
    join,
    padded,
    planes,
    put,
    split,
    swap_float_mode,
)
from ..base import record
from . import kalman
from .dense import LONGEST_BLOCK, Array, Block, Dense

# Variances of a tap, in units of the noise over the input power.
_FIRST = 100.0  # at the start
_PRIOR = (30.0, 1e6)  # of the pull towards zero: the SNR, within these bounds
_WOUND_UP = 30.0  # priors; a tap that the input does not reach is pulled in when it passes this
_HOPELESS = 1e10  # an output this unsure, in units of the noise, leaves P too few digits


class _State(NamedTuple):
    scalars: Array
    taps: Planes
    p: Planes
    u: Planes
    k: Planes
    row: int


@rare_step
def _start_afresh(state: _State, size: int) -> None:
    """Forget all, at the input's present power. P is past repair, and the taps would run away."""
    energy = 1e-300
    for j in range(size):
        energy += abs2(get(state.u, j))
        put(state.taps, j, 0.0)
        for i in range(size):
            put(state.p, j * state.row + i, 0.0)
    for j in range(size):
        put(state.p, j * state.row + j, _FIRST * size / energy)


@kernel
def weighted_rls(state: _State, line: Line, at: int, error: Array, start: int, stop: int) -> None:
    """RLS in which a sample's weight, and the forgetting, fall as the error passes ``limit``."""
    s, mode = state.scalars[0], swap_float_mode(NO_DENORMALS)
    size = line.num_inputs * line.num_taps
    for n in range(start, stop):
        for k in range(line.num_inputs):
            for j in range(line.num_taps):
                put(state.u, k * line.num_taps + j, get(line.x, k * line.span + at + j))
        e = get(line.d, at) - kalman.dot(state.taps, state.u, 0, size)
        error[n] = 0 if line.marks[at] & LOST else e
        if not line.marks[at]:
            kalman.project(state.p, state.u, 0, state.k, size, state.row)
            spread = kalman.dot(state.k, state.u, 0, size).real
            if not 0 <= spread < _HOPELESS:
                _start_afresh(state, size)
            elif spread > 0:
                surprise = abs2(e) / (1 + spread)
                s.recent = max(s.recent + (surprise - s.recent) / 16, surprise / 8)
                noise = max(s.recent / s.limit, 1.0) ** 2
                weight, growth = 1 / (noise + spread), 1 + s.rate / noise
                kalman.correct(state.taps, state.p, state.k, e, weight, growth, size, state.row)
        at -= 1
    swap_float_mode(mode)


class ShortDense(Dense):
    """It costs the square of its size on every sample."""

    def __init__(self, shape: tuple[int, int], dtype: np.dtype, seed: Array | None = None) -> None:
        super().__init__(shape, dtype, seed)
        row = padded(self.size, DOUBLES)
        scalars = record(recent=float, limit=float, rate=float)
        scalars["limit"] = np.inf
        taps, u, k = (planes(row, self.wide) for _ in range(3))
        self._state = _State(scalars, taps, planes(self.size * row, self.wide), u, k, row)
        split(self.origin.ravel(), taps)
        self._reviewed = self.origin
        self._growth = 1.0  # of P, since rounding's skew part was last removed

    def block_length(self) -> float:
        return min(self.memory / 16, LONGEST_BLOCK)

    def prime(self, input_power: float) -> None:
        first = 1 / (2 * self.size + 128) if self.seeded else _FIRST
        self._write_p(np.eye(self.size, dtype=self.wide) * (first / input_power))

    def run(self, line: Line, at: int, error: Array, start: int, stop: int) -> None:
        arguments = (self._state, line, at, error, start, stop)
        weighted_rls.known(error.dtype, *arguments)(*arguments)

    def taps(self) -> Array:
        return join(self._state.taps[..., : self.size]).reshape(self.origin.shape)

    def reviewed_taps(self) -> Array:
        return self._reviewed

    def outputs(self, x: Array, taps: Array) -> Array:
        parts = [[np.convolve(u, v, "valid") for u, v in zip(x, h, strict=True)] for h in taps]
        return np.sum(parts, axis=1)

    def _learn(self, block: Block, weights: Array, keep: float) -> None:
        state = self._state
        if self.input_power > 0:
            diagonal = np.atleast_2d(state.p)[0, :: state.row + 1][: self.size]
            self._growth *= np.exp((self.rate + 1e-5) * len(weights)) / keep
            if keep < 1:
                state.p[...] /= keep
            prior = float(np.clip(1 / self.noise_share, *_PRIOR)) / self.input_power
            wound_up = diagonal.max() > _WOUND_UP * prior
            if not diagonal.min() > 0:
                self.prime(self.input_power)
            elif wound_up or self._growth > 1e3:
                self._restrain(prior if wound_up else None)
        power = float(np.mean(np.abs(block.x) ** 2))
        state.scalars["limit"] = self.error_limit(power)
        state.scalars["rate"] = self.rate
        self._reviewed = self.taps()

    def _restrain(self, prior: float | None) -> None:
        """Make P Hermitian. With a prior variance, tell the filter that all taps are near zero."""
        state = self._state
        p = join(state.p[..., : self.size * state.row]).reshape(self.size, -1)[:, : self.size].T
        if prior:
            solved = np.linalg.solve(np.eye(self.size) + p / prior, np.c_[p, self.taps().ravel()])
            p = solved[:, :-1]
            split(solved[:, -1], state.taps)
        self._write_p((p + p.conj().T) / 2)
        self._growth = 1.0

    def _write_p(self, p: Array) -> None:
        split(np.pad(p.T, ((0, 0), (0, self._state.row - self.size))).ravel(), self._state.p)

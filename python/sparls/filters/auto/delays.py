# SPDX-License-Identifier: GPL-3.0-or-later
"""Which paths there are, and their delays: Newtonised orthogonal matching pursuit on snapshots.

With A the paths' pulses as columns, snapshot k is ``s_k = R A g_k`` plus noise. Its gains are
``g_k = G^-1 A^T s_k``, where ``G = A^T R A``, and the delays maximise ``sum_k w_k g_k^H G g_k``.

:class:`Pursuit` admits a path where what is left of the snapshots is both more than noise and a
peak above the diffuse floor, unless the paths would then cancel each other. It then refines all
delays, and drops paths that no longer show.

A *position* is a delay, plus the filter's length times the number of its input.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ...kernels.pulse import REACH, WIDTH, pulses
from .constants import (
    CFAR_CELLS,
    CROWDED_GAP,
    FAINTEST,
    FLOOR_CELLS,
    KEEP_EVIDENCE,
    MAX_PATHS,
    MOST_CANCELLED,
    MOVE_EVIDENCE,
    NEWTON_STEPS,
    STANDS_OUT,
)
from .evidence import Evidence, evidence, threshold

Array = NDArray[Any]

_LEAST_FLOOR = 0.1  # of the mean: a peak that is weaker than the mean is not worth a path

_SLACK = 3  # samples that a delay may move in one refinement
_CLUSTERED = 4  # the inflation from which a path is part of a cluster
_LEAST_RIDGE = 1e-7  # on G: the snapshots come from single precision
_QUARTILE = np.log(4 / 3)  # the lower one of the power of a Rayleigh gain, over its mean


def _product(real: Array, values: Array) -> Array:
    """``real @ values``, at half the work of a complex product."""
    return np.asarray(real @ np.ascontiguousarray(values).view(float)).view(complex)


class Window:
    """The snapshots and R, on just the taps round some positions."""

    def __init__(self, data: Evidence, positions: Array, ceiling: float) -> None:
        self.data, size = data, data.source.size
        near = positions.astype(np.intp)[:, None] + np.arange(
            1 - REACH - _SLACK, REACH + _SLACK + 2
        )
        self.taps = np.unique(near.clip(0, size - 1))
        self.correlation = data.source.among(self.taps)
        self.matched = np.ascontiguousarray(data.matched.T[self.taps])  # (tap, snapshot)
        # The ridge is the prior that no gain exceeds the whole channel's.
        self.ridge = max(1 / (data.weights.max() * ceiling), _LEAST_RIDGE)

    def pulses(self, positions: Array) -> Array:
        """A, then its derivatives by the delays: a row for each, and a column for each tap."""
        length, count = self.data.source.num_taps, len(positions)
        delays = positions % length
        _, weights = pulses(delays, length)
        starts = np.searchsorted(self.taps, positions.astype(np.intp)) + 1
        result = np.zeros((2, count, len(self.taps) + 2 * WIDTH))
        columns = starts[:, None] + np.arange(REACH, REACH + WIDTH)
        result[:, np.arange(count)[:, None], columns] = weights
        return result.reshape(2 * count, -1)[:, WIDTH:-WIDTH]


class Fit:
    """The gains of paths at given positions, and how the fit would gain from moving them."""

    def __init__(self, window: Window, positions: Array) -> None:
        self.window, self.positions, count = window, positions, len(positions)
        basis = window.pulses(positions)
        self._gram = _product(basis, _product(basis, window.correlation).T).T
        self._projections = _product(basis, window.matched).T
        self.pulses, self.gram = basis[:count], self._gram[:count, :count]
        self.inverse = np.linalg.inv(self.gram + window.ridge * np.eye(count))
        self.variances = self.inverse.diagonal().real  # of a gain, in a snapshot of weight 1
        self.gains = self._projections[:, :count] @ self.inverse.T  # (snapshot, path)
        self._weighted = self.gains.conj() * window.data.weights[:, None]
        self.likelihood = float(np.sum(self._weighted * self._projections[:, :count]).real)

    def derivatives(self) -> tuple[Array, Array]:
        """Half the likelihood's gradient by the delays, and Gauss and Newton's half Hessian."""
        count = len(self.positions)
        cross = self._gram[count:, :count]
        left = self._projections[:, count:] - self.gains @ cross.T
        schur = self._gram[count:, count:] - cross @ self.inverse @ cross.conj().T
        hessian = (schur * (self._weighted.T @ self.gains)).real
        return np.sum(self._weighted * left, axis=0).real, hessian

    def inflation(self) -> Array:
        """By how much its neighbours raise the variance of each path's gain."""
        return np.asarray(self.variances * self.gram.diagonal().real)

    def cancels(self) -> bool:
        """Whether the paths cancel each other. The powers of real ones add up to the channel's."""
        apart = np.sum(self._weighted * self.gains).real - len(self.gains) * self.variances.sum()
        return bool(apart > MOST_CANCELLED * self.likelihood)

    def as_taps(self) -> Array:
        """The pulses, as rows of all the taps."""
        rows = np.zeros((len(self.positions), self.window.data.source.size))
        rows[:, self.window.taps] = self.pulses
        return rows

    def powers(self) -> Array:
        """Each path's T, for each size of group."""
        return self.window.data.powers(self.gains) / self.variances


def _newton(fit: Fit, damping: float) -> tuple[Array, float]:
    """A step of the delays, and the likelihood that it promises."""
    gradient, hessian = fit.derivatives()
    prior = 1 / fit.window.data.source.resolution**2  # a delay is within a cell of where it is
    move = np.linalg.solve(
        hessian + np.diag((damping + 1e-9) * hessian.diagonal() + prior), gradient
    )
    return move, float(move @ gradient)


def _on_samples(fit: Fit) -> Fit:
    """Put each path on a sample, unless the snapshots say that it is between two.

    In a cluster they say little of any one delay, so there each stays where it fits best.
    """
    data, whole = fit.window.data, np.rint(fit.positions)
    signal = 1 - len(data.weights) / np.maximum(fit.powers()[0], len(data.weights))
    loss = data.freedom * fit.derivatives()[1].diagonal() * ((fit.positions - whole) * signal) ** 2
    fits = (fit.inflation() < _CLUSTERED) & (loss < MOVE_EVIDENCE)
    positions = np.where(fits, whole, fit.positions)
    for i in np.flatnonzero(np.triu(positions[:, None] == positions, 1).any(axis=0)):
        positions[i] = fit.positions[i]  # two paths cannot share a sample
    return fit if np.array_equal(positions, fit.positions) else Fit(fit.window, positions)


def leftover(data: Evidence, fit: Fit | None) -> Array:
    """The T of a new path on each tap, for each size of group."""
    if fit is None:
        novelty = data.source.diagonal + _LEAST_RIDGE
        return data.powers(data.matched) / novelty
    columns = data.source.times(fit.as_taps())
    known = np.sum((fit.inverse.T @ columns) * columns.conj(), axis=0).real
    novelty = np.maximum(data.source.diagonal - known, 0) + fit.window.ridge
    return data.powers(data.matched - fit.gains @ columns) / novelty


def local_floor(data: Evidence, powers: Array) -> Array | float:
    """The mean excess of T beside each tap: the greater of the medians on its two sides.

    This is a radar's CFAR detector. It suits a diffuse part of any profile, but takes a cluster of
    paths for one.
    """
    stride = max(round(data.source.resolution), 1)
    cells = np.pad(powers[:, ::stride], ((0, 0), (CFAR_CELLS, CFAR_CELLS + 1)), "symmetric")
    medians = np.median(sliding_window_view(cells, CFAR_CELLS, axis=1), axis=2)
    sides = np.maximum(medians[:, : -CFAR_CELLS - 2], medians[:, CFAR_CELLS + 1 : -1])
    least = (powers.mean(axis=1, keepdims=True) - data.groups.counts).clip(0) * _LEAST_FLOOR
    floor = np.maximum((sides - data.groups.counts) / np.log(2), least)
    return np.repeat(floor, stride, axis=1)[:, : data.source.size]


def broad_floor(data: Evidence, powers: Array) -> Array | float:
    """The same from the lower quartile of a long stretch, which a cluster does not move."""
    source = data.source
    if source.size <= source.resolution * MAX_PATHS / 2:  # paths can span the whole channel
        return 0.0
    blocks = max(min(int(source.size / source.resolution / FLOOR_CELLS), 8), 1)
    width = source.size // blocks
    parts = powers[:, : blocks * width].reshape(len(powers), blocks, width)
    quartiles = np.partition(parts, width // 4)[..., width // 4]
    quartiles[:, :-1] = np.maximum(quartiles[:, :-1], quartiles[:, 1:])  # a tail follows its onset
    floor = np.maximum(quartiles - data.groups.counts, 0) / _QUARTILE
    return np.asarray(floor[:, np.minimum(np.arange(source.size) // width, blocks - 1)])


class Found(NamedTuple):
    """What a search has found."""

    fit: Fit | None
    origins: Array  # for each path, which old one it is, or -1
    leftover: Array


class Pursuit:
    """One search. It stops adding paths, and refining them, when its work is spent."""

    def __init__(self, data: Evidence, ceiling: float, is_crowded: bool) -> None:
        self._data, self._ceiling, self._is_crowded = data, ceiling, is_crowded
        self._steps = NEWTON_STEPS[1]
        self._refused: list[int] = []  # taps where a new path would only cancel an old one

    def run(self, positions: Array, needed: Array) -> Found:
        """Revise these paths. Each must show in snapshots of its ``needed`` weight, or go."""
        origins, needed = np.arange(len(positions)), np.append(needed, 0)  # the last is for -1
        fit = self.refine(positions) if len(positions) else None
        for admitted in range(MAX_PATHS // 2 + 1):
            if fit is not None:
                fit, kept = self._prune(fit, needed[origins])
                origins = origins[kept]
            powers = leftover(self._data, fit)
            has_room = len(origins) < MAX_PATHS and admitted < MAX_PATHS // 2 and self._steps > 0
            taken = fit.positions if fit else np.zeros(0)
            tap = self._candidate(powers, taken) if has_room else None
            if tap is None:
                break
            larger = self.refine(np.append(taken, tap))
            if larger.cancels():
                self._refused.append(tap)
            else:
                fit, origins = larger, np.append(origins, -1)
        return Found(fit, origins, powers)

    def refine(self, positions: Array) -> Fit:
        """The best delays near these, by Levenberg-Marquardt, if that gains more than chance."""
        data = self._data
        fit, damping = Fit(Window(data, positions, self._ceiling), positions), 0.0
        move, promise = _newton(fit, damping)
        if evidence(promise, len(positions) / 2 / data.freedom, data.freedom) < MOVE_EVIDENCE:
            return fit
        first = positions // data.source.num_taps * data.source.num_taps
        low = np.maximum(first, positions - _SLACK)
        high = np.minimum(first + data.source.num_taps - 1, positions + _SLACK)
        for _ in range(min(NEWTON_STEPS[0], self._steps)):
            self._steps -= 1
            move /= max(1, 2 * np.abs(move).max() / data.source.resolution)
            trial = Fit(fit.window, np.clip(fit.positions + move, low, high))
            if trial.likelihood > fit.likelihood and (fit.cancels() or not trial.cancels()):
                fit, damping = trial, damping / 10
            else:
                damping = max(10 * damping, 1e-3)
            move, promise = _newton(fit, damping)
            if promise < 1:
                break
        return _on_samples(fit)

    def _candidate(self, powers: Array, taken: Array) -> int | None:
        """The tap with the most evidence of a new path, if that passes every test."""
        data = self._data
        excess = powers - data.groups.counts
        floor = (local_floor if self._is_crowded else broad_floor)(data, powers)
        is_peak = excess > threshold(data.source.size, STANDS_OUT) * floor
        if len(avoided := np.append(self._refused, taken if self._is_crowded else [])):
            gaps = np.abs(np.arange(data.source.size)[:, None] - avoided).min(axis=1)
            is_peak &= gaps > CROWDED_GAP * data.source.resolution
        is_possible = (excess < self._ceiling * data.weight) & (excess > FAINTEST[0] * data.span)
        strongest = np.where(is_peak & is_possible, powers, 0)
        scores = data.of(strongest.max(axis=1, keepdims=True))
        level = scores.argmax()
        return int(strongest[level].argmax()) if scores[level] > threshold(powers.size) else None

    def _prune(self, fit: Fit, needed: Array) -> tuple[Fit | None, Array]:
        """Drop, weakest first, the paths that should show by now and do not. Return which stay."""
        data, kept = self._data, np.arange(len(needed))
        while True:
            shown = data.of(fit.powers()).max(axis=0)
            scores = np.where(needed[kept] <= data.weight, shown, np.inf)
            if scores.min() > KEEP_EVIDENCE:
                return fit, kept
            stays = np.arange(len(kept)) != scores.argmin()
            kept = kept[stays]
            if not len(kept):
                return None, kept
            fit = self.refine(fit.positions[stays])

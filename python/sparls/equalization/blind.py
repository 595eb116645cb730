# SPDX-License-Identifier: GPL-3.0-or-later
"""Equalisation with no training sequence.

A linear equaliser that minimises the kurtosis of its output opens the eye (Shalvi and Weinstein,
"New criteria for blind deconvolution of nonminimum phase systems", 1990). The carrier is then a
line in the output's m-th power. The decisions stand in for a training sequence, and the rest is
as with one. No blind method can know the symbols' delay, or their phase beyond the symmetry m.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..sync.spectra import vertex
from .acquisition import Acquisition, Guess, acquire, blank_impulses
from .constellation import Constellation
from .design import Complex
from .detector import Detection
from .stream import Stream
from .tracking import BLOCK, LEVEL_WEIGHT, Block, Tracker

# Symbols that an acquisition looks ahead, at least, for each symbol of the span, and for each
# point. More open a worse eye, and hold back the output for longer.
_WINDOW, _WINDOW_PER_SPAN, _WINDOW_PER_POINT = 1024, 48, 128
_LONGEST_WINDOW = 8192
# The linear equalisers that are tried in turn, by their reach on each side in symbols, as far as
# the span allows. A longer one inverts more channels, and needs more symbols.
_REACHES = (4, 0, 16, 64)
_SYMBOLS_PER_REACH = 16  # fewer, and the equaliser fits the noise
_MOST_PHASES = (
    2  # a symbol's band is less than twice its rate, so more principal components are noise
)
_ITERATIONS = 40
_LOADING = 1e-4  # of the input's power, on the covariance's diagonal: bias against noise gain
_PADDING = 8  # of the carrier's periodogram
_FALSE_ALARM = 0.135  # the chance that a fit takes a false path
# A power that is this many times the usual, or as far below, is another signal. An error that is
# this many times the usual is a lost lock. Lower reacts to less, and acquires more often in vain.
_POWER_STEP, _ERROR_STEP = 4.0, 2.0
# A new channel is taken if it leaves this share of the old one's error. Nearer 1 takes it on
# chance, and each change may slip the symbols' delay and phase.
_BETTER = 0.8
_LONGEST_WAIT = 32  # windows between tries while the error stays high: time against work


def open_eye(rows: Complex, reach: int) -> Complex:
    """The output, at power 1, of a linear equaliser that starts from its middle tap.

    With ``u`` its input and ``R`` the covariance, each iteration of the super-exponential method is

        w = inv(R) E[conj(u) (|y|^2 y - 2 y - E[y^2] conj(y))],   y = u w / rms(u w)
    """
    components = rows @ np.linalg.eigh(rows.conj().T @ rows)[1][:, ::-1][:, :_MOST_PHASES]
    y = _unit_power(components[:, 0])
    padded = np.pad(components, ((reach, reach), (0, 0)))
    u = sliding_window_view(padded, 2 * reach + 1, axis=0).reshape(len(rows), -1)
    covariance = u.conj().T @ u
    covariance += _LOADING * covariance.diagonal().real.max() * np.eye(len(covariance))
    solver = np.linalg.inv(covariance) @ u.conj().T
    for _ in range(_ITERATIONS):
        target = (2 - np.abs(y) ** 2) * y + np.mean(y**2) * y.conj()
        y = _unit_power(y + _unit_power(u @ (solver @ target)))  # half a step, which cannot cycle
    return y


def remove_carrier(y: Complex, constellation: Constellation) -> tuple[Complex, float]:
    """Turn symbols onto the constellation. Return them, and their offset in radians a symbol."""
    m, time = constellation.symmetry, np.arange(len(y))
    line = _raised(y, m) * np.mean(_raised(constellation.points, m)).conjugate()
    periodogram = np.abs(np.fft.fft(line, _PADDING * len(y))) ** 2
    cycles = (vertex(periodogram, int(periodogram.argmax())) / len(periodogram) + 0.5) % 1 - 0.5
    phase = np.angle(line @ np.exp(-2j * np.pi * cycles * time))
    return y * np.exp(-1j * (2 * np.pi * cycles * time + phase) / m), 2 * np.pi * cycles / m


class Blind:
    """Acquires a channel from the data alone, and again whenever the decisions turn unreliable."""

    failures = 0  # there is no tag at which to fail

    def __init__(self, stream: Stream, constellation: Constellation) -> None:
        self._stream, self._constellation = stream, constellation
        wanted = _WINDOW_PER_SPAN * stream.span, _WINDOW_PER_POINT * len(constellation.points)
        self._window = min(max(_WINDOW, *wanted), _LONGEST_WINDOW)
        self._nothing = np.zeros(0, complex)
        self._usual_error, self._usual_power = 1.0, 0.0
        self._retry_at, self._wait = 0, 1  # a symbol, and a number of windows
        self.tracker: Tracker | None = None
        self.trainings = 0

    def advance(self) -> Complex:
        """The next block of output, which is empty if it needs more samples."""
        stream = self._stream
        if not (count := stream.available(BLOCK)):
            return self._nothing
        block, error = self._detect(count)
        power = float(np.mean(np.abs(stream.rows(count, 0)[stream.span :][:count]) ** 2))
        weight = LEVEL_WEIGHT
        if power and not (block and self._is_locked(block.found)) and self._is_due(error, power):
            if not (window := stream.available(self._window)):
                return self._nothing
            self._acquire(window)
            (block, error), weight = self._detect(count), 1.0
        self._usual_error += weight * (min(error, 1.0) - self._usual_error)
        self._usual_power += weight * (power - self._usual_power)
        if self.tracker is None or block is None:
            return np.zeros(count, complex)
        return self.tracker.accept(block)

    def _detect(self, count: int) -> tuple[Block | None, float]:
        """The next symbols by the present channel, and their distance from the constellation."""
        if self.tracker is None:
            return None, np.inf
        block = self.tracker.detect(self._stream, count, self._nothing)
        return block, self._constellation.slicer_error(block.found.output)

    def _is_locked(self, found: Detection) -> bool:
        """Whether there are symbols, and they are reliable. Silence beside them does no harm."""
        heard = np.sum(np.abs(found.means) ** 2) > 1
        return bool(heard and found.error_var < self._constellation.reliable_error)

    def _is_due(self, error: float, power: float) -> bool:
        """Whether something has changed, or the last try is long enough ago."""
        same_signal = power / _POWER_STEP < self._usual_power < power * _POWER_STEP
        if not same_signal or min(error, 1.0) > _ERROR_STEP * self._usual_error:
            self._retry_at, self._wait = 0, 1
        return self._stream.position >= self._retry_at

    def _acquire(self, window: int) -> None:
        stream, constellation = self._stream, self._constellation
        rows = blank_impulses(stream.rows(window, 0), slice(stream.span, stream.span + 2 * BLOCK))
        count = _steady_length(rows[stream.span :][:window])
        best, to_beat = None, _BETTER * self._detect(count)[1]
        for reach in _reaches(stream.span, count):
            start = self._attempt(rows, count, reach)
            error = constellation.slicer_error(start.found.output) if start else np.inf
            if error < to_beat:
                best, to_beat = start, error
            if start and self._is_locked(start.found):
                break
        if best is not None:
            self.tracker = Tracker(best, 0, constellation.points, adapt=True)
            self.trainings += 1
        self._retry_at = stream.position + self._wait * self._window
        self._wait = min(2 * self._wait, _LONGEST_WAIT)

    def _attempt(self, rows: Complex, count: int, reach: int) -> Acquisition | None:
        span = self._stream.span
        if not rows[span : span + count].any():
            return None
        y = open_eye(rows[span : span + count], reach)
        y, frequency = remove_carrier(_on_strongest_path(y, rows, span), self._constellation)
        error = max(self._constellation.slicer_error(y), _LOADING)
        means, variances = self._constellation.soft_decisions(y, error)
        odds = np.zeros(2 * span + 1)
        guess = Guess(self._nothing, means, variances, frequency, odds, odds, _FALSE_ALARM)
        return acquire(rows, count, self._constellation.points, guess)


def _reaches(span: int, count: int) -> list[int]:
    return list(dict.fromkeys(min(r, 2 * span, count // _SYMBOLS_PER_REACH) for r in _REACHES))


def _steady_length(rows: Complex) -> int:
    """How many rows pass before their power steps. A burst may begin within the first block."""
    edges = np.arange(0, len(rows), BLOCK)
    power = np.add.reduceat(np.sum(np.abs(rows) ** 2, axis=1), edges)
    level = power[:2].max()
    stepped = (power[2:] > _POWER_STEP * level) | (power[2:] < level / _POWER_STEP)
    return int(edges[2:][stepped].min(initial=len(rows)))


def _on_strongest_path(y: Complex, rows: Complex, span: int) -> Complex:
    """Shift symbols so that each comes out when its strongest path arrives."""
    profile = sum(np.abs(np.correlate(phase[: len(y) + 2 * span], y)) ** 2 for phase in rows.T)
    return np.pad(y, span)[2 * span - int(np.argmax(profile)) :][: len(y)]


def _raised(values: Complex, m: int) -> Complex:
    """The m-th power. Past the fourth only the phase goes on, or outliers would swamp it."""
    return np.abs(values) ** min(m, 4) * np.exp(1j * m * np.angle(values))


def _unit_power(values: Complex) -> Complex:
    return values / (np.sqrt(np.mean(np.abs(values) ** 2)) or 1)

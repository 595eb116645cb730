# SPDX-License-Identifier: GPL-3.0-or-later
"""Follow the delay and the carrier's phase through a recording, a block at a time.

Each block of d is correlated with x, and the magnitudes are matched to a template: the delay
profile seen so far. Magnitudes hold through fading. The best match close by is the block's delay,
and its slow change is clock drift. A much better match somewhere else is a jump.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy import fft

from .oscillator import mix, phasor
from .search import search
from .spectra import (
    band_powers,
    colour,
    occupancy,
    power,
    regrid,
    shared_colour,
    tapered,
    vertex,
    whitening_floor,
)

MAX_DRIFT = 1.2e-4  # samples of delay a sample: 100 ppm and a margin
MAX_JUMP = 1 << 18  # samples; the search for a lost delay costs an FFT of twice this size
BANDS = 64  # in which a block's bandwidth and noise are measured
_HALF = 192  # lags of the template on each side of the strongest path; as many more are searched
# Powers of a correlation in units of its noise, which passes t with the probability exp(-t):
# to enter the template, to keep the lock, and to move it elsewhere.
_PATH, _LOCK, _RELOCK = 6.0, 12.0, 25.0
_BETTER = 1.3  # how much better a jump must match: missed slips against false ones in fading
_ALIKE = 0.6  # a block that is less like the template than this share of the usual is in doubt
_MEMORY = 100  # blocks in the template's mean
_LOOP_GAIN = 0.3  # of the frequency-locked loop: wander against noise

Read = Callable[[int, int], np.ndarray]  # from a start and a count to those samples


class Outcome(Enum):
    """What a block showed."""

    LOCKED = auto()
    JUMPED = auto()  # it is locked, at another delay
    LOST = auto()
    NARROW = auto()  # x has too little bandwidth here to show a delay, as in a slow sweep
    SILENT = auto()


class _Match(NamedTuple):
    delay: float
    score: float  # the correlation of the magnitudes with the template
    likeness: float  # the same as a coefficient, from 0 to 1
    peak: float  # the highest power at one of the template's paths
    response: np.ndarray  # the correlation, centred on the delay, at two points a sample


class Follower:
    """The state at the last block that matched. Copy it to go the other way in time."""

    def __init__(
        self, read_x: Read, read_d: Read, size: int, period: float, bandwidth: float
    ) -> None:
        """x repeats after ``period``, if finite. A block of it usually has ``bandwidth``."""
        self._read_x, self._read_d = read_x, read_d
        self.size, self._period, self._bandwidth = size, period, bandwidth
        self._fft_size = fft.next_fast_len(size + 4 * _HALF, real=True)
        self._lags = fft.fftfreq(8 * _HALF) * 4 * _HALF
        self._inside = np.abs(self._lags) <= min(_HALF, period / 2)
        self._count, self._misses, self.phase = 1, 0, 0.0

    def seed(self, start: int, delay: float, frequency: float) -> float:
        """Take the first template from one block. Return how well that shows the delay."""
        self.start, self.delay, self.frequency = start, delay, frequency
        x, d = self._read_x(start - round(delay), self.size), self._turned_back(start)
        self._is_complex = np.iscomplexobj(x)
        own, heard = colour(x, BANDS), colour(d, BANDS)
        gains = ((own + whitening_floor(heard)) * shared_colour(own, heard)) ** -0.5
        self._gains, self._band_gains = regrid(gains, self._fft_size).astype(np.float32), gains
        lines, self._energy, bandwidth = self._correlate(start, d, round(delay))
        self._response = _doubled(lines)
        self._mean = self._template = _unit(_magnitudes(self._response) * self._inside)
        self._usual, self.weight = 1.0, float(power(self._response[np.abs(self._lags) < 3]).max())
        return self.weight * min(2 * bandwidth / self._bandwidth, 1)

    def step(self, start: int, hint: float = 0.0) -> Outcome:
        """Look for x in the block at ``start``. ``hint`` is a jump that is expected by then."""
        d, delay = self._turned_back(start), round(self.delay)
        lines, energy, bandwidth = self._correlate(start, d, delay)
        if not hint and energy < 1e-3 * self._energy:
            return Outcome.SILENT
        if not hint and bandwidth < self._bandwidth / 2:
            return Outcome.NARROW
        near, far = self._match(lines, delay, MAX_DRIFT * abs(start - self.start))
        rivals = [far] if far else []
        if near.peak < _LOCK or near.likeness < _ALIKE * self._usual:
            rivals += self._search(start, d, hint)
        rivals = [m for m in rivals if m.peak >= _RELOCK and m.likeness >= _ALIKE * self._usual]
        best = max(rivals, key=lambda match: match.score, default=near)
        jumped = best.score > _BETTER * near.score and self._paths(best) > self._paths(near)
        if not jumped and near.peak < _LOCK:
            self._misses += 1
            return Outcome.LOST
        self._move(start, best if jumped else near, jumped)
        self._energy += (energy - self._energy) / 8
        return Outcome.JUMPED if jumped else Outcome.LOCKED

    def _paths(self, match: _Match) -> float:
        """How many of the known paths a match lines up; their heights count little."""
        return float(np.sqrt(self._mean * _magnitudes(match.response)).sum())

    def _turned_back(self, start: int) -> np.ndarray:
        """A block of d without the carrier offset, and with its phase at the middle."""
        d = tapered(self._read_d(start, self.size))
        return mix(d, -self.frequency, self.frequency * self.size / 2) if self.frequency else d

    def _correlate(self, start: int, d: np.ndarray, delay: int) -> tuple[np.ndarray, float, float]:
        """The spectrum of the whitened correlation around a delay, in units of its noise.

        The energy and the bandwidth of x come with it.
        """
        x = self._read_x(start - delay - 2 * _HALF, self.size + 4 * _HALF)
        own, heard = fft.fft(tapered(x), self._fft_size), fft.fft(d, self._fft_size)
        sent = band_powers(own, BANDS)
        noise = np.mean(sent * band_powers(heard, BANDS) * self._band_gains**2) / len(x)
        lags = fft.ifft(heard * own.conj() * self._gains, overwrite_x=True)[-4 * _HALF :]
        lines = fft.fft(fft.ifftshift(lags)) / np.float32(np.sqrt(noise) or 1)
        return lines, float(sent.sum()), occupancy(sent)

    def _match(self, lines: np.ndarray, delay: int, slack: float) -> tuple[_Match, _Match | None]:
        """The best match near a delay, and the best within the template's width if that differs."""
        magnitudes = _magnitudes(_doubled(lines))
        scores = fft.irfft(fft.rfft(magnitudes) * fft.rfft(self._template).conj())
        near = int(np.argmax(np.where(np.abs(self._lags) <= slack + 0.5, scores, -1)))
        for _ in range(_HALF):  # climb to the top of this peak
            if not (rise := int(scores.take([near, near + 1, near - 1], mode="wrap").argmax())):
                break
            near = (near + (1 if rise == 1 else -1)) % len(scores)

        def at(index: int) -> _Match:
            shift = (vertex(scores, index) / 2 + 2 * _HALF) % (4 * _HALF) - 2 * _HALF
            response = _doubled(lines * phasor(fft.fftfreq(len(lines)) * shift))
            likeness = scores[index] / (
                np.linalg.norm(magnitudes[self._inside]) + scores[index] * 1e-6 + 1e-9
            )
            peak = power(response[self._template >= 0.1 * self._template.max()]).max()
            return _Match(delay + shift, scores[index], min(likeness, 1), peak, response)

        far = int(np.argmax(scores * self._inside))
        return at(near), at(far) if scores[far] > _BETTER * scores[near] else None

    def _search(self, start: int, d: np.ndarray, hint: float) -> list[_Match]:
        """Search widely. While that keeps failing it is tried ever more seldom."""
        if self._misses & (self._misses - 1) and self._misses % 32:
            return []
        widest = int(min(self._period / 2 + 1, 8 * MAX_JUMP)) if self._period < np.inf else MAX_JUMP
        for reach in sorted({min(MAX_JUMP // 32, widest), widest}):
            centre = round(self.delay + hint)
            x = self._read_x(start - centre - reach, self.size + 2 * reach)
            first, last = (
                int(np.argmax(x != 0)),
                len(x) - int(np.argmax(x[::-1] != 0)),
            )  # where x exists
            delays = first - 2 * reach, first
            if found := search(x[first:last], d, delays, max_offset=0, near=first - reach):
                delay = centre + reach + found.delay - first
                near, far = self._match(self._correlate(start, d, delay)[0], delay, 1)
                if (far or near).likeness >= _ALIKE * self._usual:
                    return [far or near]
        return []

    def _move(self, start: int, match: _Match, jumped: bool) -> None:
        """Take a block in: its phase against the last block's, and its paths into the template."""
        paths, elapsed = self._template > 0, start - self.start
        if self._is_complex:
            old, new = _unit(self._response[paths]), _unit(match.response[paths])
            inner, expected = np.vdot(old, new), self.frequency * elapsed
            surprise = (float(np.angle(inner)) / (2 * np.pi) - expected + 0.5) % 1 - 0.5
            self.phase += expected + surprise
            if abs(inner) > 0.8 and abs(surprise) < 0.25 and not jumped:
                self.frequency += (
                    _LOOP_GAIN * surprise * elapsed / max(abs(elapsed), self.size) ** 2
                )
        self._count = min(self._count + 1, _MEMORY)
        latest = _unit(_magnitudes(match.response) * self._inside)
        self._mean = self._mean + (latest - self._mean) / self._count
        self._template = _unit(_unit(self._mean) + latest / 2)  # a fade is like the block before
        self._usual += (match.likeness - self._usual) / min(self._count - 1, 8)
        self.start, self.delay, self._response = start, match.delay, match.response
        self.weight, self._misses = match.score**2, 0


def _doubled(lines: np.ndarray) -> np.ndarray:
    """The inverse transform, at two points a sample."""
    half = len(lines) // 2
    return 2 * fft.ifft(np.concatenate([lines[:half], np.zeros_like(lines), lines[half:]]))


def _magnitudes(response: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(power(response) - _PATH, 0))


def _unit(values: np.ndarray) -> np.ndarray:
    return values / (np.linalg.norm(values) or 1)

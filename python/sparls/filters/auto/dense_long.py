# SPDX-License-Identifier: GPL-3.0-or-later
"""The dense filter for long lengths: least squares solved block by block, by conjugate gradients.

The last three filter lengths of data are kept as they are, so that it converges as RLS does. Older
data are kept as a spectrum, which stands for their normal matrix, and a right-hand side. Every
product with a matrix is then a few FFTs, and memory is linear in the length. Within a block, NLMS
nudges the taps, which matters when the channel moves; the next solution does not build on that.
"""

import numpy as np

from ...kernels import fir
from ...kernels.delay_line import LOST, Line, abs2
from ...kernels.jit import kernel, step
from ...kernels.lanes import (
    NO_DENORMALS,
    SINGLES,
    Planes,
    get,
    load,
    padded,
    planes,
    power,
    swap_float_mode,
    total,
    zeros,
)
from .dense import LONGEST_BLOCK, Array, Block, Dense

_STEPS = 24  # the most steps of conjugate gradients in one review
_ENOUGH = 0.02  # they end when one gains less than this share of what a block's noise would
_PRIOR = 0.3  # the pull towards zero: more suits white input, and less coloured input that fades
_LARGEST = 1e30  # a tap beyond this would overflow single precision, and is taken for a fault
_NUDGE = 0.5  # the gain between reviews, over that of RLS: more follows fading, and adds noise


@step
def _line_energy(line: Line, at: int) -> float:
    """The energy in the taps' reach, rounded up to whole registers."""
    result = power(zeros(line.x))
    for k in range(line.num_inputs):
        for i in range(0, line.num_taps, SINGLES):
            result = result + power(load(line.x, k * line.span + at + i))
    return float(total(result))


@kernel
def nudged_fir(
    taps: Planes,
    gain: float,
    usual_energy: float,
    limit: float,
    line: Line,
    at: int,
    error: Array,
    start: int,
    stop: int,
) -> None:
    """NLMS that holds back where the input is weaker, or the error past ``limit``."""
    mode = swap_float_mode(NO_DENORMALS)
    for n in range(start, stop):
        e = get(line.d, at) - fir.output(taps, line, at)
        error[n] = 0 if line.marks[at] & LOST else e
        if gain > 0 and not line.marks[at]:
            rate = gain / max(_line_energy(line, at), usual_energy) / max(abs2(e) / limit, 1) ** 2
            fir.descend(taps, line, at, e * np.float32(rate))
        at -= 1
    swap_float_mode(mode)


def fast_length(least: int) -> int:
    """A length that is quick for the FFT, and at most a quarter above ``least``."""
    return padded(least, 1 << max(least.bit_length() - 3, 0))


def _inner(a: Array, b: Array) -> float:
    return float((a.view(float) * b.view(float)).sum())


class LongDense(Dense):
    """Its taps are solved for at each review, up to eight times in a filter length."""

    def __init__(self, shape: tuple[int, int], dtype: np.dtype, seed: Array | None = None) -> None:
        super().__init__(shape, dtype, seed)
        inputs, self._length = shape
        self._points = fast_length(self._length + max(3 * self.size, LONGEST_BLOCK))
        self._x = np.zeros((inputs, self._points), self.wide)
        self._d = np.zeros(self._points, self.wide)  # the first length - 1 have no weight
        self._weights = np.zeros(self._points)
        self._spectra = self._fft(self._x)
        self._old = np.zeros((inputs, *self._spectra.shape), complex)
        self._old_side = np.zeros(shape, self.wide)
        self._nudged = planes(inputs * padded(self._length), dtype)
        self._taps = self.origin
        self._publish()
        lag = np.minimum(np.abs(np.fft.fftfreq(self._points, 1.0) * self._points / self._length), 1)
        self._smoothing = (1 - lag) * np.cos(np.pi * lag) + np.sin(np.pi * lag) / np.pi  # Bohman's

    def block_length(self) -> float:
        return min(max(self.memory / 24, self.size / 8), max(self.size, LONGEST_BLOCK))

    def prime(self, input_power: float) -> None:
        if self.seeded:  # as sure as after two filter lengths
            self._old += np.eye(len(self._old))[..., None] * (2 * self.size * input_power)
            self._old_side += 2 * self.size * input_power * self.origin

    def run(self, line: Line, at: int, error: Array, start: int, stop: int) -> None:
        if self._withheld:
            learning = np.flatnonzero(line.marks[at - (stop - start) + 1 : at + 1][::-1] == 0)
            if len(learning):
                held = int(learning[0]) + 1  # a sample's error comes before what it teaches
                self._run(line, at, error, start, start + held)
                self._publish()
                at, start = at - held, start + held
        self._run(line, at, error, start, stop)

    def _run(self, line: Line, at: int, error: Array, start: int, stop: int) -> None:
        usual = float(self.size * self.input_power)
        gain = 0 if self.troubled or not usual else min(_NUDGE * self.size / self.memory, 1)
        limit = max(float(2 * self.error_limit(0)), 1e-300)
        arguments = (self._nudged, float(gain), usual, limit, line, at, error, start, stop)
        nudged_fir.known(error.dtype, *arguments)(*arguments)

    def taps(self) -> Array:
        return fir.read_rows(self._nudged, *self.origin.shape).astype(self.wide)

    def reviewed_taps(self) -> Array:
        return self._taps

    def _publish(self) -> None:
        fir.write_rows(self._taps, self._nudged)
        self._withheld = False  # whether a solution waits for the end of a hold

    def _fft(self, values: Array, points: int | None = None) -> Array:
        transform = np.fft.fft if self.wide.kind == "c" else np.fft.rfft
        return transform(values, points or self._points)

    def _ifft(self, spectrum: Array, points: int | None = None) -> Array:
        transform = np.fft.ifft if self.wide.kind == "c" else np.fft.irfft
        return transform(spectrum, points or self._points)

    def _to_taps(self, spectrum: Array) -> Array:
        return np.ascontiguousarray(self._ifft(spectrum)[..., : self._length])

    def outputs(self, x: Array, taps: Array) -> Array:
        points = fast_length(x.shape[1])
        product = (self._fft(x, points) * self._fft(taps, points)).sum(axis=1)
        return self._ifft(product, points)[:, self._length - 1 : x.shape[1]]

    def _normal(self, taps: Array, weights: Array, old: Array, d: Array | float = 0.0) -> Array:
        """``X* W (X taps - d)`` on the window, plus the normal matrix ``old`` times the taps."""
        spectrum = self._fft(taps)
        misfit = self._fft((self._ifft((self._spectra * spectrum).sum(axis=0)) - d) * weights)
        return self._to_taps(self._spectra.conj() * misfit + (old * spectrum).sum(axis=1))

    def _learn(self, block: Block, weights: Array, keep: float) -> None:
        count, total = len(weights), weights.sum()
        self._retire(count)
        keep *= np.exp(-self.rate * total)
        self._old *= keep
        self._old_side *= keep
        self._x = np.concatenate([self._x[:, count:], block.x[:, -count:]], axis=1)
        self._x[:, -block.x.shape[1] :] = block.x
        self._d = np.concatenate([self._d[count:], block.d])
        fading = np.exp(-self.rate * (total - np.cumsum(weights)))
        self._weights = np.concatenate([self._weights[count:] * keep, weights * fading])
        self._spectra = self._fft(self._x)
        if total > 0 and self._desired_power > 0:
            self._solve(total)
            self._withheld = True
            if block.usable[-1]:
                self._publish()

    def _retire(self, count: int) -> None:
        """Move the oldest samples from the window into the summary, exactly at today's taps."""
        leaving = np.zeros(self._points)
        span = self._length - 1 + count
        leaving[:span], self._weights[:span] = self._weights[:span], 0
        if not leaving.any():
            return
        taper = np.sin(np.pi * (np.arange(span) + 0.5) / span)
        spectra = self._fft(self._x[:, :span] * taper)
        part = spectra.conj()[:, None] * spectra * (leaving.sum() / np.sum(taper**2))
        self._old += part
        self._old_side += self._normal(self._taps, -leaving, part, self._d)

    def _solve(self, new_weight: float) -> None:
        # The prior: the power of d, spread evenly over the taps.
        ridge = _PRIOR * self.size * self.input_power * self.noise_share
        seen = self._x * np.sqrt(np.maximum(self._weights, self._weights.mean() / 4))
        spectra = np.abs(self._fft(seen)) ** 2 + np.einsum("kkf->kf", self._old).real
        smooth = self._fft(self._ifft(spectra) * self._smoothing).real
        preconditioner = 1 / (np.maximum(smooth, 0) + ridge + 1e-9 * smooth.max())

        taps = self._taps
        residual = self._old_side - self._normal(taps, self._weights, self._old, self._d)
        residual -= ridge * (taps - self.origin * self.seeded)
        enough = _ENOUGH * self._floor * self.size * new_weight / self.memory
        direction, before = np.zeros_like(taps), 1.0
        for _ in range(_STEPS):
            descent = self._to_taps(self._fft(residual) * preconditioner)
            slope = _inner(residual, descent)
            direction, before = descent + slope / before * direction, slope
            product = self._normal(direction, self._weights, self._old) + ridge * direction
            curvature = _inner(direction, product)
            if not (slope > 0 and curvature > 0):
                break
            taps = taps + slope / curvature * direction
            residual -= slope / curvature * product
            if slope * (slope / curvature) < enough:
                break
        self._taps = taps if np.abs(taps).max() < _LARGEST else np.zeros_like(taps)

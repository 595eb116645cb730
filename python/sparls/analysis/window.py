# SPDX-License-Identifier: GPL-3.0-or-later
"""Which lags a channel needs: grow a window until the residual correlates with x nowhere else."""

import numpy as np
from scipy import fft
from scipy.special import gammainccinv

from ..sync.ambiguity import threshold
from ..sync.spectra import FLOOR, colour, moving_mean, power, regrid, whiten
from .least_squares import Excerpts, Fit, fit, transforms

SPARE = 12  # taps on each side of the outermost paths, for their skirts
_FALSE_ALARM = 1e-5  # of each test, over all the lags
_WORTH = 0.003  # the share of the residual that a path must explain to widen the window
_FARE = 0.1  # noise variances that it must explain for each tap by which it widens it
_SIDELOBES = 0.2  # weaker peaks than this share of the highest wait until that one is fitted
_EDGE = 0.05  # the least energy of x at a lag, over the most, that a correlation is scaled by
_TONAL = 30  # correlations this many times higher than a white x would give mean tones
_PLAINLY = 0.9  # the share of the residual that twice the taps may leave, to be kept
_PIECE = 512  # samples in which a path must not turn much: fast reflectors against weak ones
_ROUNDS = 24
_GROWTH = 16  # a side grows by at least the window over this, or a long tail takes many rounds


class Correlator:
    """Whitened correlations with x at every lag of some excerpts, a row for each."""

    def __init__(self, data: Excerpts) -> None:
        self._data, self._size = data, fft.next_fast_len(data.x.shape[1], real=True)
        self._forward, self._back = transforms(data.x)
        lines = self._forward(data.x, self._size)
        gains = regrid((colour(data.input(range(1))) + FLOOR) ** -0.5, self._size)
        self._lines = (lines * gains[: lines.shape[1]].astype(np.float32)).conj()
        gain = power(self._lines).sum() / (power(lines).sum() + 1e-30)
        # The energy of x that meets each row at each lag.
        sums = np.cumsum(np.pad(power(data.x), ((0, 0), (1, 0))), axis=1, dtype=float)
        count = data.d.shape[1]
        self._energies = (gain * (sums[:, count:] - sums[:, :-count]))[:, ::-1].astype(np.float32)
        # Where x begins or ends, whitening makes a click that is louder than the few samples there.
        self._energies += _EDGE * self._energies.max(axis=1, keepdims=True)

    def __call__(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The correlations, and the variances that chance gives them if x is white."""
        white = whiten(rows, colour(rows) + FLOOR)
        rows = (white if np.iscomplexobj(rows) else white.real) * self._data.mask
        sums = self._back(self._forward(rows, self._size) * self._lines, self._size)
        variances = self._energies * power(rows).mean(axis=1, keepdims=True)
        count = len(self._data.lags)
        lags = np.concatenate([sums[:, self._size - count + 1 :], sums[:, :1]], axis=1)
        return lags, variances + 1e-4 * variances.max() + np.float32(1e-30)


def delay_profile(data: Excerpts) -> np.ndarray:
    """The power of the whitened correlation at each lag, summed over the excerpts."""
    return power(Correlator(data)(data.d)[0]).sum(axis=0)


def choose_window(
    data: Excerpts, start: Fit | None = None, *, moving: bool = True, each_row: bool = False
) -> Fit:
    """Fit a response on the lags that need it, from lag 0 outward.

    ``moving`` also looks for paths that fade or turn, and so vanish from a sum over the recording.
    """
    limits, correlate = data.lags, Correlator(data)

    def within(low: int, high: int) -> range:
        return range(max(low, limits.start), min(high, limits.stop))

    old = start.lags if start else range(-SPARE - 4, SPARE + 4)
    result = fit(data, within(old.start, old.stop), start, each_row=each_row)
    lags = np.arange(limits.start, limits.stop)
    # What is left of a fading channel is mostly its motion, which an adaptive filter will remove.
    worth = 0 if each_row else _WORTH * data.mask.sum()
    for _ in range(_ROUNDS):
        distance = np.maximum(result.lags.start - lags, lags - result.lags[-1])
        if np.count_nonzero(distance > 0) < 4 or result.noise_var < 1e-9:
            break
        steady, fading, unit = _unexplained(*correlate(result.residual), distance > 0)
        if moving and not steady.any() and np.iscomplexobj(data.d):
            fading = np.maximum(fading, _turning(correlate, result.residual, distance > 0))
        energy = np.maximum(steady, fading * moving)
        energy[energy < np.maximum(_FARE * distance, worth / max(unit, 1))] = 0
        marks = energy > _SIDELOBES * energy.max()
        if not marks.any():
            if each_row or unit < _TONAL or not (doubled := _doubled(data, result)):
                break
            result = doubled
            continue
        # A periodic x correlates again at every period, so the nearest lags are tried first.
        span, nearest = len(result.lags), distance[marks].min()
        marks &= distance <= nearest + 2 * span
        old, (first, last) = result.lags, lags[marks][[0, -1]]
        low = min(first - SPARE, old.start - span // _GROWTH) if first < old.start else old.start
        high = max(last + SPARE + 1, old.stop + span // _GROWTH) if last >= old.stop else old.stop
        windows = [within(old.start - span, old.stop + span)] if nearest > 2 * span else []
        for window in [*windows, within(low, high)]:
            wider = fit(data, window, result, each_row=each_row)
            if helps := _helps(result, wider, worth):
                break
        # A spur in d correlates at every lag, but more taps do not remove it.
        if not (helps or (energy > steady)[marks].any()):
            break
        result = wider
    return result


def _doubled(data: Excerpts, narrow: Fit) -> Fit | None:
    """A fit on twice the lags, if that leaves plainly less.

    Tones correlate alike at every lag, so none stands out, yet each tone needs a tap or two.
    """
    old, span = narrow.lags, len(narrow.lags)
    lags = range(max(old.start - span // 4, data.lags.start), min(old.stop + span, data.lags.stop))
    wide = fit(data, lags, narrow)
    return wide if wide.noise_var < _PLAINLY * narrow.noise_var else None


def _helps(narrow: Fit, wide: Fit, worth: float) -> bool:
    """Whether more taps remove more than the one noise variance that each does by chance."""
    removed = power(narrow.residual).sum(dtype=float) - power(wide.residual).sum(dtype=float)
    added = wide.h.size - narrow.h.size
    return bool(removed > narrow.noise_in_band * (added + 3 * added**0.5 + worth / 2))


def _unexplained(
    rows: np.ndarray, variances: np.ndarray, outside: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The energy that each lag outside would explain as a steady path, and as a fading one.

    Both are zero unless significant. Their unit, which comes third, is what chance gives: more than
    1 for a narrow band, or for the sidelobes of a short loop.
    """
    scores = power(rows.sum(axis=0)) / variances.sum(axis=0)
    unit = _noise_level(scores[outside])
    scores *= outside / unit
    level = threshold(_FALSE_ALARM, len(scores))
    steady = np.where(scores > level, scores, 0)
    for width in (17, 129, 513):  # a diffuse tail, with no path that stands out by itself
        mean = moving_mean(np.minimum(scores, level), width)
        diffuse = (mean > 2 + 40 / width) & (scores > mean)
        steady = np.maximum(steady, diffuse * (mean - 1) * width / 3)
    if len(rows) < 4:
        return steady, np.zeros_like(steady), unit
    each = power(rows) / variances
    each *= len(rows) / (np.median(each.sum(axis=0)[outside]) or 1)
    sums = each.sum(axis=0) * outside
    limit = 1.5 * gammainccinv(len(rows), _FALSE_ALARM / len(sums))  # with a margin for bursts
    lasting = np.count_nonzero(each > 2, axis=0) >= len(rows) / 2  # not just one odd excerpt
    return steady, np.where(lasting & (sums > limit), sums - len(rows), 0), unit


def _turning(correlate: Correlator, residual: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """The energy of paths that turn too fast to show in a whole excerpt, from a piece of each."""
    count = residual.shape[1]
    if count < 2 * _PIECE:
        return np.zeros(len(outside))
    piece = residual * (np.abs(np.arange(count) - count / 2) < _PIECE / 2)
    return _unexplained(*correlate(piece), outside)[1] * count / _PIECE


def _noise_level(powers: np.ndarray) -> float:
    """The mean of exponential values, without their peaks. Real signals' longer tail counts."""
    median, upper = np.quantile(powers, [0.5, 0.9])
    return max(float(min(upper / np.log(10), 2.6 * median)), 1e-30)


def place_window(found: Fit, density: np.ndarray, count: int) -> int:
    """The first lag of the ``count`` taps that hold the most of a response, given x's spectrum."""
    spare = count - len(found.lags)
    if spare >= 0:
        return found.lags.start - min(spare // 4, 4 * SPARE)
    profile = power(whiten(found.h, 1 / (density + 1e-9))).mean(axis=0)
    missed = profile.sum() - np.convolve(profile, np.ones(count), "valid")
    good = np.flatnonzero(missed <= missed.min() + 0.01 * (abs(missed.min()) + found.noise_var))
    return found.lags.start + int(good[len(good) // 2])

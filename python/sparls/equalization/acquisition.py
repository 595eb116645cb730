# SPDX-License-Identifier: GPL-3.0-or-later
"""The first estimate of a channel, by iterating between the channel and the symbols.

A short training sequence is blurred by the echoes of the unknown symbols around it, so a fit to
it finds only the strong paths. Those are enough to guess the data, and the guesses then serve as
more training. A few rounds of that end near the estimate that known data would give.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from . import sparse_fit
from .design import Complex, Design, Real, design
from .detector import Detection, Loop, detect

# The most rounds of fitting and detecting. Short training needs more; each costs the same.
_ROUNDS = 10
# A round that lowers the error by less than this factor is the last, if the decisions are firm.
_PROGRESS, _FIRM = 0.8, 0.01
# A row with this many times the burst's power is an impulse. Lower also blanks the signal's peaks.
IMPULSE = 30.0
# Rows over which the received power is averaged, to weigh them before any path is known.
_SMOOTHING = 33
# With more error than this, the decisions show the carrier offset worse than a good guess does.
_SHOWS_CARRIER = 0.3
# Received rows with a higher `peakiness` hold a run or a pattern. Multipath alone gives 2 to 5.
_TONAL = 8.0
# The odds that what came before the first symbol was data, and not silence or another signal.
_DATA_ODDS = 3.0
_NOISE_STEPS = 6  # of the fixed-point iteration for the noise's variance


class Guess(NamedTuple):
    """What is believed before the channel is known. Each array starts at the first symbol."""

    known: Complex  # the symbols that are certain, with NaN for the others
    means: Complex
    variances: Real
    frequency: float  # the carrier offset, in radians a symbol
    # The log odds in favour of a path, at each delay from -span to span.
    first_odds: Real  # for the first fit, to these symbols alone
    later_odds: Real
    false_alarm: float  # the chance that a fit takes a false path
    frequency_in_doubt: bool = False


class Acquisition(NamedTuple):
    """A channel's equaliser, and what it makes of the symbols that it was learned from."""

    filters: Design
    loop: Loop  # at the first symbol
    past: Complex  # the symbols before it
    found: Detection


def blank_impulses(rows: Complex, typical: slice) -> Complex:
    """Zero the rows far louder than the ``typical`` ones: an impulse, or another burst."""
    power = np.sum(np.abs(rows) ** 2, axis=1)
    heard = power[typical][power[typical] > 0]
    return rows * (power <= (IMPULSE * np.percentile(heard, 75) if len(heard) else 0))[:, None]


def acquire(rows: Complex, count: int, points: Complex, guess: Guess) -> Acquisition | None:
    """Learn the channel from ``count`` symbols, or return None if no path stands out.

    ``rows`` starts ``span`` rows before them. A row of zeros was lost, or is outside the stream.
    """
    span, present = len(guess.first_odds) // 2, rows.any(axis=1)
    means, variances, frequency = guess.means, guess.variances, guess.frequency
    used = np.flatnonzero(present[: len(means) + 2 * span] & _undisturbed(rows, len(means), span))
    if not len(used):
        return None
    weights = _inverse_power(rows[: len(means) + 2 * span])
    result, last_error, log_odds = None, np.inf, guess.first_odds
    for _ in range(_ROUNDS):
        x, root = _delayed(means, span, 0)[used], np.sqrt(weights[used, None])
        steady = rows[used] * np.exp(-1j * frequency * (used - span))[:, None]
        channel, doubt = sparse_fit.fit(x * root, steady * root, guess.false_alarm, log_odds)
        if not channel.any():
            break

        # What the fit leaves is noise, plus the echoes of symbols that are unsure or unknown.
        energy, left = np.mean(np.abs(channel) ** 2, axis=1), steady - x @ channel
        echoes = _delayed(variances, span, 1)[used] @ energy
        filters = design(
            channel, noise_variance(np.mean(np.abs(left) ** 2, axis=1), echoes) + doubt
        )
        later_echoes = _delayed(np.r_[variances, np.ones(2 * span)], span, 0)[used] @ energy
        linear = _past_symbols(channel, used, left, filters.noise_var + later_echoes)
        past = _on_points(*linear, points)
        loop = Loop(0.0, frequency, filters.error_var, 0.0)
        found = detect(rows, count, filters, points, guess.known, past, loop)
        result = Acquisition(filters, loop, past, found)
        if found.variances.mean() < _FIRM and found.error_var > _PROGRESS * last_error:
            break
        means, variances, last_error = found.means, found.variances, found.error_var
        used, log_odds = np.flatnonzero(present[: count + 2 * span]), guess.later_odds
        if found.error_var < _SHOWS_CARRIER or guess.frequency_in_doubt:
            frequency = _phase_slope(found)
        weights = 1 / (filters.noise_var + _delayed(variances, span, 1) @ energy)
    return result


def peakiness(values: Complex) -> float:
    """``mean(P^2) / mean(P)^2`` of the periodogram P.

    White values have 2, and N values that repeat every p have about ``2 N / p``. Silence has 0.
    """
    if not values.any():
        return 0.0
    periodogram = np.abs(np.fft.fft(values / np.abs(values).max())) ** 2
    return float(np.mean(periodogram**2) / np.mean(periodogram) ** 2)


def noise_variance(powers: Real, echoes: Real) -> float:
    """The most likely v for exponential ``powers`` whose means are ``echoes + v``."""
    variance = float(powers.mean())
    for _ in range(_NOISE_STEPS):
        weights = 1 / (echoes + variance + 1e-12 * echoes.max()) ** 2
        standard_error = weights.sum() ** -0.5
        variance = max(float(np.average(powers - echoes, weights=weights)), standard_error)
    return variance


def _delayed(symbols: Complex | Real, span: int, outside: float) -> np.ndarray:
    """For each row from ``-span`` on, the symbol that each delay brings to it."""
    padded = np.pad(symbols, 2 * span, constant_values=outside)
    return sliding_window_view(padded, 2 * span + 1)[:, ::-1]


def _undisturbed(rows: Complex, count: int, span: int) -> np.ndarray:
    """Which rows suit the first fit, to ``count`` symbols.

    The unknown symbols on either side count as white noise. A run or a short pattern is not, and
    would be fitted by false paths, so a side that holds one is left out.
    """
    suits = np.ones(count + 2 * span, bool)
    for side in (slice(0, span), slice(count + span, count + 3 * span)):
        suits[side] = max(map(peakiness, rows[side].T)) < _TONAL
    return suits


def _inverse_power(rows: Complex) -> Real:
    """Weights for the first fit, when only the received power shows the interference."""
    window = np.ones(min(_SMOOTHING, len(rows)))
    power = np.convolve(np.mean(np.abs(rows) ** 2, axis=1), window, "same")
    power /= np.convolve(np.ones(len(rows)), window, "same")
    return 1 / np.maximum(power, np.median(power[rows.any(axis=1)]))


def _past_symbols(
    channel: Complex, rows: np.ndarray, left: Complex, variances: Real
) -> tuple[Complex, Real]:
    """Linear MMSE estimates of the ``2 * span`` symbols before the first, and their variances.

    ``left`` is what the later symbols leave unexplained in the rows with indices ``rows``, and
    ``variances`` is the power of everything else there.
    """
    size = len(channel) - 1
    echoes = sliding_window_view(np.pad(channel, ((0, size), (0, 0))), size, axis=0)
    early = rows < size
    root = variances[early, None] ** -0.5
    h = (echoes[rows[early] + 1, :, ::-1] * root[:, None]).reshape(-1, size)
    adjoint = h.conj().T
    covariance = np.linalg.inv(adjoint @ h + np.eye(size))
    return covariance @ (adjoint @ (left[early] * root).ravel()), covariance.diagonal().real


def _on_points(means: Complex, variances: Real, points: Complex) -> Complex:
    """Sharpen estimates made for Gaussian symbols. A point's odds are posterior over prior."""
    costs = np.abs(points - means[:, None]) ** 2 / variances[:, None] - np.abs(points) ** 2
    odds = np.exp(-costs) / (variances[:, None] * len(points)) * _DATA_ODDS
    return (odds @ points + means) / (odds.sum(axis=1) + 1)


def _phase_slope(found: Detection) -> float:
    """The carrier offset that the detected symbols show, in radians a symbol."""
    power = np.abs(found.means) ** 2
    time = np.arange(len(power)) - np.average(np.arange(len(power)), weights=power + 1e-12)
    phase = power * found.phases + (found.output * found.means.conj()).imag
    return float(time @ phase / (time**2 @ power + 1))  # the 1 is for a single symbol

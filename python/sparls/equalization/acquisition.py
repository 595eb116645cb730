# SPDX-License-Identifier: GPL-3.0-or-later
"""The first estimate of a burst's channel, from its training and the data that follow.

A short training sequence is blurred by the echoes of the unknown symbols around it, so a fit to
it finds only the strong paths. Those are enough to guess the data, and the guesses then serve as
more training. A few rounds of that end near the estimate that known data would give.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .design import Complex, Design, Real, design
from .detector import Detection, Loop, detect

# The most rounds of fitting and detecting. Short training needs more; each costs the same.
_ROUNDS = 10
# A round that lowers the error by less than this factor is the last, if the decisions are firm.
_PROGRESS, _FIRM = 0.8, 0.01
# A path must explain this many noise variances more than the best of the empty delays would.
# Higher admits fewer false paths, and misses more weak ones. Either mistake can lead the guesses
# astray for good, so each margin is tried in turn until the symbols come out with an error
# below _GOOD. More margins rescue more bursts, and slow down those that have a low SNR.
_MARGINS, _GOOD = (2.0, 0.7, 6.0), 0.1
# The log odds in favour of a path at the tag itself. Higher helps very short training when a
# correlator set the tag, and hinders it otherwise.
_TAG_ODDS = 3.0
# The largest carrier offset searched for, in cycles a symbol, and the nats by which it must beat
# no offset. A wider search or a lower bar takes more noise for an offset.
_MOST_OFFSET, _OFFSET_EVIDENCE = 0.005, 4.0
# A row with this many times the burst's power is blanked. Lower also blanks the signal's peaks.
LOUD = 30.0
# Rows over which the received power is averaged, to weigh them before any path is known.
_SMOOTHING = 33


class Acquisition(NamedTuple):
    filters: Design
    loop: Loop  # at the first symbol
    past: Complex  # the symbols before it
    error_var: float  # on all the symbols
    training_error_var: float


def _delayed(symbols: Complex | Real, span: int, outside: float) -> np.ndarray:
    """For each row from ``-span`` on, the symbol that each delay brings to it."""
    padded = np.pad(symbols, 2 * span, constant_values=outside)
    return sliding_window_view(padded, 2 * span + 1)[:, ::-1]


def _coarse_frequency(x: Complex, rows: Complex, weights: Real) -> float:
    """The offset at which the strongest few paths correlate best, in radians a symbol."""
    cycles = _MOST_OFFSET * len(rows)
    candidates = np.linspace(-1, 1, 2 * int(np.ceil(8 * cycles)) + 1) * 2 * np.pi * _MOST_OFFSET
    turns = np.exp(-1j * np.outer(np.arange(len(rows)), candidates))
    power = sum(np.abs(x.conj().T @ (turns * (weights * row)[:, None])) ** 2 for row in rows.T)
    score = np.sort(power / (weights @ np.abs(x) ** 2)[:, None], axis=0)[-4:].sum(axis=0)
    if score.max() - score[len(score) // 2] < _OFFSET_EVIDENCE:
        return 0.0
    return float(candidates[score.argmax()])


def _fit_paths(x: Complex, rows: Complex, weights: Real, margin: float) -> tuple[Complex, float]:
    """Weighted least squares on the delays that stand out, taken one at a time, best first.

    Returns the channel, and the summed variance of its taps at one sampling phase.
    """
    root = np.sqrt(weights)[:, None]
    x, residual = x * root, rows * root
    adjoint = x.conj().T
    energy = np.sum(np.abs(x) ** 2, axis=0)
    left = energy.copy()  # of each column, outside the span of the chosen ones
    correlation = adjoint @ residual
    whole = unexplained = np.sum(np.abs(residual) ** 2)
    threshold = np.log(x.shape[1]) + margin + 2 * (rows.shape[1] - 1)
    favour = np.zeros(x.shape[1])  # the tag is likelier to lie on a path than any other delay is
    favour[x.shape[1] // 2] = _TAG_ODDS
    factor = np.zeros((x.shape[1], x.shape[1]), complex)  # Cholesky's, of x^H x, a column a path
    chosen: list[int] = []
    while len(chosen) < min(x.shape[1], len(rows) // 2):
        usable = left > 1e-3 * energy
        gains = usable * np.sum(np.abs(correlation) ** 2, axis=1) / np.where(usable, left, 1)
        best = int((gains + favour * usable * unexplained / residual.size).argmax())
        noise = max(unexplained - gains[best], 1e-9 * whole) / residual[len(chosen) + 1 :].size
        if gains[best] <= ((threshold if chosen else threshold / 2) - favour[best]) * noise:
            break
        done = factor[:, : len(chosen)]
        column = (adjoint @ x[:, best] - done @ done[best].conj()) / np.sqrt(left[best])
        correlation -= np.outer(column, correlation[best]) / np.sqrt(left[best])
        left -= np.abs(column) ** 2
        unexplained -= gains[best]
        factor[:, len(chosen)] = column
        chosen.append(best)

    channel = np.zeros((x.shape[1], rows.shape[1]), complex)
    if not chosen:
        return channel, 0.0
    inverse = np.linalg.inv(adjoint[chosen] @ x[:, chosen])
    channel[chosen] = inverse @ (adjoint[chosen] @ residual)
    return channel, float(noise * np.trace(inverse).real)


def _guess_past(channel: Complex, rows: np.ndarray, left: Complex, variances: Real) -> Complex:
    """The linear least-squares guess of the ``2 * span`` unknown symbols before the training.

    ``left`` is what the later symbols leave unexplained in the rows with indices ``rows``, and
    ``variances`` is the power of everything else there.
    """
    size = len(channel) - 1
    echoes = sliding_window_view(np.pad(channel, ((0, size), (0, 0))), size, axis=0)
    early = rows < size
    root = variances[early, None] ** -0.5
    h = (echoes[rows[early] + 1, :, ::-1] * root[:, None]).reshape(-1, size)
    adjoint = h.conj().T
    return np.linalg.solve(adjoint @ h + np.eye(size), adjoint @ (left[early] * root).ravel())


def _phase_slope(found: Detection) -> float:
    """The carrier offset that the detected symbols show, in radians a symbol."""
    power = np.abs(found.means) ** 2
    time = np.arange(len(power)) - np.average(np.arange(len(power)), weights=power + 1e-12)
    phase = power * found.phases + (found.output * found.means.conj()).imag
    return float(time @ phase / (time**2 @ power + 1))  # the 1 is for a single symbol


def acquire(
    rows: Complex, count: int, span: int, points: Complex, training: Complex
) -> Acquisition | None:
    """Learn the channel from ``count`` symbols that begin with the training.

    ``rows`` starts ``span`` rows before them. Returns None where no path stands out.
    """
    # Rows far louder than the training belong to an impulse or another burst. Zero means lost.
    power = np.sum(np.abs(rows) ** 2, axis=1)
    around = power[span : 2 * span + len(training)]
    if not around.any():
        return None
    rows = rows * (power <= LOUD * np.percentile(around[around > 0], 75))[:, None]
    best = None
    for margin in _MARGINS:
        found = _attempt(rows, count, span, points, training, margin)
        if found is not None and (best is None or found.error_var < best.error_var):
            best = found
            if best.error_var < _GOOD:
                break
    return best


def _attempt(
    rows: Complex, count: int, span: int, points: Complex, training: Complex, margin: float
) -> Acquisition | None:
    means, variances = training, np.zeros(len(training))
    seen = rows[: len(training) + 2 * span]
    present = rows.any(axis=1)  # a row of zeros was lost, or lies outside the stream
    window = np.ones(min(_SMOOTHING, len(seen)))
    power = np.convolve(np.mean(np.abs(seen) ** 2, axis=1), window, "same")
    power /= np.convolve(np.ones(len(seen)), window, "same")
    weights = 1 / np.maximum(power, np.median(power[present[: len(seen)]]))
    frequency = _coarse_frequency(_delayed(means, span, 0), seen, weights)

    result, last_error = None, np.inf
    for _ in range(_ROUNDS):
        x = _delayed(means, span, 0)
        used = np.flatnonzero(present[: len(x)])
        x, weights = x[used], weights[used]
        steady = rows[used] * np.exp(-1j * frequency * (used - span))[:, None]
        channel, uncertainty = _fit_paths(x, steady, weights, margin)
        if not channel.any():
            break

        # What the fit leaves is noise, plus the echoes of symbols that are unsure or unknown.
        energy = np.mean(np.abs(channel) ** 2, axis=1)
        blur = _delayed(variances, span, 1)[used] @ energy
        left = steady - x @ channel
        noise_var = _noise_var(np.mean(np.abs(left) ** 2, axis=1), blur)
        filters = design(channel, noise_var + uncertainty)
        later_blur = _delayed(np.r_[variances, np.ones(2 * span)], span, 0)[used] @ energy
        past = _guess_past(channel, used, left, filters.noise_var + later_blur)
        loop = Loop(0.0, frequency, filters.error_var, 0.0)
        found = detect(rows, count, filters, points, training, past, loop)
        error = float(np.mean(np.abs(found.output[: len(training)] - training) ** 2))
        result = Acquisition(filters, loop, past, found.error_var, error)
        if found.variances.mean() < _FIRM and found.error_var > _PROGRESS * last_error:
            break
        means, variances, last_error = found.means, found.variances, found.error_var
        frequency = _phase_slope(found)
        weights = 1 / (filters.noise_var + _delayed(variances, span, 1) @ energy)
    return result


def _noise_var(left: Real, blur: Real) -> float:
    """The variance v that best explains powers ``left`` whose means are ``blur + v``."""
    noise_var = float(left.mean())
    for _ in range(6):
        weights = 1 / (blur + noise_var + 1e-12 * blur.max()) ** 2
        doubt = weights.sum() ** -0.5  # the estimate's own standard error
        noise_var = max(float(np.average(left - blur, weights=weights)), doubt)
    return noise_var

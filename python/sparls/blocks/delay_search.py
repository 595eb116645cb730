# SPDX-License-Identifier: GPL-3.0-or-later
"""The aligner's search for the paths between two stretches of signal, under a carrier offset.

A correlation is scored as ``|sum conj(x) d|^2 / sum |x|^2 |d|^2``. For unrelated white signals that
averages 1, at any power and however bursty they are.
"""

import numpy as np

# The widest carrier offset searched, in cycles a sample. Wider lets more chance peaks compete.
MAX_OFFSET = 0.05
# The scores that show a match, and then a path. Lower finds weaker ones, and noise too.
DETECTION_SCORE, PATH_SCORE = 36.0, 18.0
# Peaks this far below the strongest are ignored: weak paths against sidelobes.
PATH_RANGE = 1e-3
# Peaks within this ratio of the best are a tie, as a repeating or chirped reference gives.
TIE = 0.8
# Delays tried from the offset-proof correlation: sensitivity against time.
CANDIDATES = 3
# Whitening resolves this many bands, and lifts none whose power is below this share of the mean.
BANDS, WHITENING_FLOOR = 256, 0.03
# A bin this far above its band is cut down as a tone: spurs against the lines of a looped signal.
TONE = 4.0
# The share of chance peaks that sets their level: less sees further into the tail, more noisily.
RARE = 1e-3
# Samples in a correlation so short that a small offset does not spoil it.
BRIEF = 1024


def find_paths(x: np.ndarray, d: np.ndarray, max_delay: int, hint: int = 0) -> np.ndarray:
    """The score of each delay of d from ``-max_delay`` to ``max_delay``; 0 where no path is.

    ``hint`` is a delay that is worth a closer look.
    """
    scores = np.zeros(2 * max_delay + 1)
    if (x == x[0]).all() or (d == d[0]).all():
        return scores
    reach, is_complex = min(max_delay, len(x) * 3 // 4), x.dtype.kind == "c"
    x, colour = _whiten(x)
    d = d - d.mean()
    if is_complex and (offset := _carrier_offset(x, _whiten(d)[0], reach, hint)):
        d = d * np.exp(-2j * np.pi * offset * np.arange(len(d)))
    d = _whiten(d, colour)[0]  # whitening d by its own spectrum would add ghosts of the paths
    found = _correlate(x, d, reach)
    # Speech and oversampled symbols score high by chance. Played backwards, d shows how high.
    chance = np.quantile(_correlate(x, d[::-1].conj(), reach), 1 - RARE) / -np.log(RARE)
    found /= max(chance, np.median(found) / np.log(2), np.finfo(float).tiny)
    if found.max() >= DETECTION_SCORE:
        is_path = found >= max(PATH_SCORE, PATH_RANGE * found.max())
        scores[max_delay - reach : max_delay + reach + 1] = found * is_path
    return scores


def strongest(scores: np.ndarray) -> int:
    """The delay of the highest score; of nearly equal ones, the shortest."""
    delays = np.flatnonzero(scores >= TIE * scores.max()) - len(scores) // 2
    return int(delays[np.abs(delays).argmin()])


def coherence(x: np.ndarray, d: np.ndarray, delay: int) -> tuple[float, float]:
    """The score of one delay at its best carrier offset, and that offset."""
    count = len(x) - abs(delay)
    product = d[max(delay, 0) :][:count] * x[max(-delay, 0) :][:count].conj()
    # Sums of four keep every offset of interest, and give four bins where there was one.
    size = _fft_size(count)
    sums = np.add.reduceat(product, np.arange(0, count, 4))
    spectrum = _power(np.fft.fft(sums, size))
    edge = int(4 * MAX_OFFSET * size)
    peak = int(np.roll(spectrum, edge)[: 2 * edge + 1].argmax()) - edge
    if not spectrum[peak]:
        return 0.0, 0.0
    return spectrum[peak] / np.vdot(product, product).real, peak / (4 * size)


def _carrier_offset(x: np.ndarray, d: np.ndarray, reach: int, hint: int) -> float:
    """Find likely delays without the offset, and then the offset that suits one of them best."""
    plain = _correlate(x, d, reach)
    delays = {hint, strongest(plain), strongest(_correlate(x[-BRIEF:], d[-BRIEF:], BRIEF // 2))}
    # The product of a sample and an earlier one turns by a constant angle, whatever the offset.
    # The two must be far enough apart to differ.
    lag = 1
    while lag < BANDS and abs(np.vdot(x[:-lag], x[lag:])) > np.vdot(x, x).real / 2:
        lag *= 2
    products = (_whiten(v[lag:] * v[:-lag].conj())[0] for v in (x, d))
    differential = _correlate(next(products), next(products), reach)
    for _ in range(CANDIDATES):
        peak = int(differential.argmax())
        delays.add(peak - reach)
        differential[max(0, peak - lag + 1) : peak + lag] = 0
    trials = [coherence(x, d, delay) for delay in delays if abs(delay) <= reach]
    best = max(score for score, _ in trials)
    if plain.max() >= TIE * best:
        return 0.0
    return min((offset for score, offset in trials if score >= TIE * best), key=abs)


def _correlate(x: np.ndarray, d: np.ndarray, reach: int) -> np.ndarray:
    size, delays = _fft_size(len(x) + reach), np.arange(-reach, reach + 1)
    sums = np.fft.ifft(np.fft.fft(d, size) * np.fft.fft(x, size).conj())[delays]
    overlap = np.fft.irfft(np.fft.rfft(_power(d), size) * np.fft.rfft(_power(x), size).conj())
    return _power(sums) / (overlap[delays] + 1e-6 * overlap.max() + np.finfo(float).tiny)


def _whiten(samples: np.ndarray, colour: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Remove DC and tones, and divide out a spectrum, by default the samples' own. Return both."""
    size = max(_fft_size(len(samples)), 8 * BANDS)
    spectrum = np.fft.fft(samples - samples.mean(), size)
    power = _power(spectrum) + np.finfo(float).tiny
    bands = power.reshape(BANDS, -1).mean(axis=1)
    centres = (np.arange(BANDS) + 0.5) * (size // BANDS) - 0.5
    own = np.interp(np.arange(size), centres, bands + WHITENING_FLOOR * bands.mean(), period=size)
    colour = own if colour is None else colour
    spectrum *= np.sqrt(TONE * own / np.maximum(power, TONE * own)) / np.sqrt(colour)
    return np.fft.ifft(spectrum)[: len(samples)], colour


def _power(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


def _fft_size(least: int) -> int:
    """The first of 4, 6, 8, 12, 16, 24, ... that is at least ``least``."""
    size = 1 << max(2, (least - 1).bit_length())
    return size * 3 // 4 if size * 3 // 4 >= least > 4 else size

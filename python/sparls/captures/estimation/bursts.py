# SPDX-License-Identifier: GPL-3.0-or-later
"""Every copy of a short REF in RX, such as a preamble, each with its own offset and response."""

from typing import NamedTuple

import numpy as np

from ...analysis.least_squares import Excerpts
from ...analysis.offsets import fit_offsets
from ...sync.ambiguity import Ambiguity, threshold
from ...sync.oscillator import mix
from ...sync.search import MAX_OFFSET
from ...sync.spectra import bands, colour, flattened, power
from ..aligning import Alignment
from ..streaming import Progress, chunks

MOST = 10_000  # bursts that are listed
_LONGEST = 1 << 20  # samples of REF
_EFFORT = 3e7  # cells of the search in all; a long RX is searched only near the first's offset
_FALSE_ALARM = 1e-6  # in the whole of RX
_BATCH = 1 << 18  # samples searched, or fitted, at once
_APART = 0.97  # lengths of REF between two bursts; its cyclic prefix matches again at 0.93 or less
_CLEAN = 0.25  # a copy of REF leaves less than this share of RX,
_NOISY = 4  # or else at most this many times what the better copies leave: the receiver's noise


class Burst(NamedTuple):
    sample: int  # of RX, at which the strongest path brings REF's first sample
    offset: float  # cycles a sample
    residual: float  # over the burst's power, allowing for the number of taps
    gain: float  # of power, in the units of the files


def find_bursts(alignment: Alignment, progress: Progress) -> list[Burst]:
    """The bursts in order of time. There are none where RX has no room for a second copy of REF."""
    ref, rx = alignment.ref, alignment.rx
    first, last = ref.active
    if ref.loop or last - first > _LONGEST or rx.length < 1.9 * (last - first):
        return []
    starts, offsets = _detect(alignment, ref.read(first, last - first), progress)
    step, bursts = max(_BATCH // (last - first), 1), []
    for at in range(0, len(starts), step):
        bursts += _estimate(alignment, starts[at : at + step] - first, offsets[at : at + step])
        progress("bursts", (at + step) / len(starts))
    # Traffic that only resembles REF, as Wi-Fi's later training does, leaves more than noise.
    left = [burst.gain * burst.residual / max(1 - burst.residual, 1e-3) for burst in bursts]
    most = _NOISY * sorted(left or [0])[len(left) // 4]
    return [b for b, rest in zip(bursts, left, strict=True) if b.residual < _CLEAN or rest <= most]


def _detect(
    alignment: Alignment, x: np.ndarray, progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """The peaks of the cross-ambiguity function that are the highest within a burst's length."""
    rx, count, centre = alignment.rx, len(x), alignment.frequency_offset
    affordable = _EFFORT / (3 * count * rx.length)
    reach = float(np.clip(affordable, 0.5 / count, MAX_OFFSET)) * rx.is_complex
    level = threshold(_FALSE_ALARM, rx.length * (3 * count * reach + 1))
    own = colour(x, bands(count))
    probe = flattened(x, own)
    peaks: list[tuple[float, int, float]] = []  # the score, the sample and the offset
    for start, stop in chunks(0, int(rx.length) - count + 1, max(_BATCH // 4, 2 * count)):
        d = rx.read(start, stop - start + count - 1)
        d = flattened(mix(d, -centre) if centre else d, own, reach)
        scores, offsets = Ambiguity(probe, d, 0, stop - start).envelope(reach)
        is_peak = (scores >= np.roll(scores, 1)) & (scores >= np.roll(scores, -1))
        tall = np.flatnonzero(is_peak & (scores > level)).tolist()
        peaks += [(float(scores[k]), start + k, centre + float(offsets[k])) for k in tall]
        progress("bursts", stop / rx.length)
    kept: dict[int, tuple[int, float]] = {}  # by the slot, a little shorter than a burst
    slot = int(_APART * count)
    for _, at, offset in sorted(peaks, reverse=True):
        rivals = (kept.get(at // slot + k) for k in (-1, 0, 1))
        if not any(rival and abs(rival[0] - at) < slot for rival in rivals):
            kept[at // slot] = at, offset
    found = np.array(sorted(kept.values())[:MOST]).reshape(-1, 2)
    return found[:, 0].astype(int), found[:, 1]


def _estimate(alignment: Alignment, samples: np.ndarray, offsets: np.ndarray) -> list[Burst]:
    """Fit a response and an offset to each burst, on the samples that REF alone explains."""
    ref, rx, lags = alignment.ref, alignment.rx, alignment.window
    first, last = ref.active
    most = (last - first) // 6
    start, stop = first + int(np.clip(lags[-1], 0, most)), last + int(np.clip(lags[0], -most, 0))
    count, step = stop - start, 1 - alignment.drift
    x = ref.read((start - lags[-1]) * step, count + len(lags) - 1, step)
    mask = ~np.array([rx.invalid(at + start, count) for at in samples])
    d = np.array([rx.read(at + start, count) for at in samples]) * mask
    offsets, turned, found = fit_offsets(Excerpts(np.tile(x, (len(d), 1)), d, mask, lags), offsets)
    allowance = count / max(count - len(lags), count / 4)
    residuals = allowance * power(found.residual).sum(axis=1) / (power(d).sum(axis=1) + 1e-30)
    gains = (
        power(turned.d - found.residual).mean(axis=1) / power(x).mean() * (rx.rms / ref.rms) ** 2
    )
    columns = (values.tolist() for values in (samples, offsets, residuals, gains))
    return [Burst(*values) for values in zip(*columns, strict=True)]

# SPDX-License-Identifier: GPL-3.0-or-later
"""One pass over a file, for its DC, its power over time, clipping and non-finite samples."""

from dataclasses import replace

import numpy as np

from ...sync.ambiguity import threshold
from ...sync.spectra import colour, power
from ..streaming import CHUNK, Progress, chunks
from .signal import Levels, Signal

_BLOCKS = 1 << 15  # at most, in the record of power over time
_PADDING = 1e-6  # ends of a file that are this far below its loudest part were not sent
REAL_DC = threshold(1e-6, 1)  # the power of a DC over the variance of its estimate
_CLIPPED = 5e-4  # the share of values at the extreme from which a file counts as clipped
_SAMPLED = 32, 2048  # stretches, and their length, that stand for a long file


def measured(signal: Signal, progress: Progress, label: str) -> Signal:
    """The signal with its levels."""
    name, length = signal.capture.name, len(signal.capture)
    size = int(min(max(16, 2 ** np.ceil(np.log2(length / _BLOCKS))), CHUNK))
    some = _sampled(signal)
    centre = np.median(some.real) + (1j * np.median(some.imag) if np.iscomplexobj(some) else 0)
    parts = []
    for start, stop in chunks(0, length):
        parts.append(_block_sums(signal.stored(start, stop) - some.dtype.type(centre), size))
        progress(label, stop / length)
    sums, squares, peaks, counts = map(np.concatenate, zip(*parts, strict=True))
    if not counts.any():
        raise ValueError(f"{name} has no finite sample; is --format right?")
    shift = sums.sum() / counts.sum()
    mean, variance = (centre + shift).item(), squares.sum() / counts.sum() - abs(shift) ** 2
    if variance <= max(1e-13 * abs(mean) ** 2, 1e-70):
        raise ValueError(f"{name} holds no signal: every sample is {mean:.3g}")
    powers = np.maximum(squares - power(sums) / np.maximum(counts, 1), 0) / (size * variance)
    powers = powers if powers.any() else powers + 1
    # Padding is flat, at zero or at the DC. A long chip of a code is flat too, but elsewhere.
    flat = sums / np.maximum(counts, 1)
    apart = np.minimum(power(flat - shift), power(flat + centre)) > 0.01 * variance
    sent = np.flatnonzero(apart | (powers >= _PADDING * powers.max()))
    ends = np.append(size * np.array([sent[0], sent[-1] + 1]), signal.outliers)
    longer = np.add.reduceat(sums - shift * counts, np.arange(0, len(sums), len(sums) // 256 + 1))
    edge = colour(some / np.abs(some).max(initial=1e-30), 64)[29:36]
    # The signal itself has a mean of about this power. A short word's can be large.
    is_dc = abs(mean) ** 2 > REAL_DC * power(longer).sum() / counts.sum() ** 2
    levels = Levels(
        mean=mean * is_dc,
        centre=centre,
        rms=float(np.sqrt(variance)),
        size=size,
        powers=powers,
        peaks=peaks / variance,
        active=(int(ends.min()), min(int(ends.max()), length)),
        nonfinite=signal.levels.nonfinite if len(signal.outliers) else length - int(counts.sum()),
        clipped=max(_clipped(some), signal.levels.clipped),
        fills_band=bool(edge.max() > 1e-4),
    )
    return replace(signal, levels=levels)


def _sampled(signal: Signal) -> np.ndarray:
    """The finite samples of stretches from all over the file."""
    (count, size), length = _SAMPLED, len(signal.capture)
    starts = range(0, length, max(length // count, size))
    values = np.concatenate([signal.stored(at, at + size) for at in starts])
    finite = values[np.isfinite(values)]
    return finite if len(finite) else np.zeros(1, values.dtype)


def _block_sums(values: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
    """Of each block: the sum, the energy, the peak power and the number of finite samples."""
    edges = np.arange(0, len(values), size)
    counts, wide = np.diff(edges, append=len(values)), np.result_type(values.dtype, float)
    with np.errstate(all="ignore"):
        powers = power(values)
        squares = np.add.reduceat(powers, edges)
    if not 1e-20 < squares.max() < 1e30:  # beyond single precision, or NaN
        finite = np.isfinite(values)
        values = np.where(finite, values, 0).astype(wide)
        counts = np.add.reduceat(finite, edges, dtype=int)
        powers = power(values)
        squares = np.add.reduceat(powers, edges)
    sums, peaks = np.add.reduceat(values, edges), np.maximum.reduceat(powers, edges)
    return sums.astype(wide), squares.astype(float), peaks.astype(float), counts


def _clipped(values: np.ndarray) -> float:
    parts = np.abs(values.view(np.float32))
    peak = parts.max()
    # Signed integers reach -1, but stop a step short of +1.
    count = np.count_nonzero(parts >= (127 / 128 if peak == 1 else peak))
    # A code or a constellation sits at its extreme by design, and has few other values.
    if count < max(16, _CLIPPED * len(parts)) or len(np.unique(parts[::3])) <= 32:
        return 0.0
    return count / len(parts)

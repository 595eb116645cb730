# SPDX-License-Identifier: GPL-3.0-or-later
"""The fine carrier offset, and DC."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ...analysis import fading
from ...analysis.least_squares import Fit, convolve, fit
from ...sync import phase_fit
from ...sync.ambiguity import threshold
from ...sync.phase_fit import Measured, Phase
from ...sync.settling import STRETCH, fit_transient, sampling
from ...sync.spectra import power
from ..cleaning import Signal
from ..streaming import CHUNK, Progress, chunks
from .alignment import Alignment, Sample, Segment

_CELL, _CELLS = 64, 1 << 15  # the least samples behind a measurement of phase; the most of those
_GAIN = 0.002  # the share of the residual that an offset must remove
_DISTINCT = 2.5  # how far the centre of a Doppler spectrum must be from 0, in its own scatters
_REAL_DC = threshold(1e-6, 1)  # the power of a DC over the variance of its estimate
_UNSENT = 0.1  # a mean of REF above this share of its RMS is taken for a fault of the file


def with_phases(alignment: Alignment, phases: list[Phase]) -> Alignment:
    """The alignment with another carrier."""
    parts = [replace(p, phase=phase) for p, phase in zip(alignment.segments, phases, strict=True)]
    return replace(alignment, segments=parts)


def refine_still(alignment: Alignment, found: Fit, progress: Progress) -> Alignment:
    """Measure the phase of RX against a fixed response, and take the best model of it."""
    cell = int(np.clip(2 ** np.ceil(np.log2(alignment.length / _CELLS)), _CELL, CHUNK))
    parts = [_measure(alignment, part, found, cell, progress) for part in alignment.segments]
    models = phase_fit.fit_phase(parts, found.noise_in_band, alignment.length)
    best = with_phases(alignment, models[-1])
    if len(models) == 2 and len(models[1][0].knots) == 1:
        # On a sweep, an offset is one more way to write a delay.
        plain = with_phases(alignment, models[0])
        without, left = (
            fit(a.sample(found.lags), found.lags, found).noise_in_band for a in (plain, best)
        )
        return plain if without < (1 + _GAIN) * left else best
    return best


def _measure(
    alignment: Alignment, part: Segment, found: Fit, cell: int, progress: Progress
) -> Measured:
    columns = []
    for start, stop in chunks(part.start, part.stop):
        y = convolve(alignment.x(part, start, stop, found.lags), found.h[0])
        y *= alignment.valid(part, start, stop, found.lags)
        edges = np.arange(0, stop - start, cell)
        times = start + (edges + np.append(edges[1:], stop - start) - 1) / 2
        sums = np.add.reduceat(alignment.d(part, start, stop) * y.conj(), edges)
        columns.append(
            (times, sums.astype(complex), np.add.reduceat(power(y), edges).astype(float))
        )
        progress("carrier", stop / alignment.segments[-1].stop)
    times, sums, energies = map(np.concatenate, zip(*columns, strict=True))
    rest = phase_fit.measure(times, sums, energies, found.noise_in_band)
    return rest._replace(cycles=rest.cycles + part.phase.at(times))


def refine_fading(alignment: Alignment, lags: np.ndarray) -> Alignment:
    """Take the centre of the Doppler spectrum for the offset, if it lies plainly apart from 0.

    The paths have phases of their own, so nothing finer can be told from the channel.
    """

    def straight(offset: float) -> Alignment:
        phases = [Phase(offset)]
        for before, after in pairwise(alignment.segments):
            phases.append(phases[-1].plus(before.turn(after)))
        return with_phases(alignment, phases)

    rough = straight(alignment.frequency_offset)
    found = fading.doppler(rough.sample(range(lags.min(), lags.max() + 1)), lags)
    offset = alignment.frequency_offset + found.centre
    is_real = abs(offset) > _DISTINCT * min(found.scatter, found.spread)
    spread = found.spread + abs(offset) * (not is_real)
    return replace(straight(offset * is_real), doppler=spread)


def refine_dc(alignment: Alignment, found: Fit) -> tuple[Alignment, Fit]:
    """Fit the receiver's DC, which stands still, and the transmitter's, which turns."""
    for _ in range(2):
        data = alignment.sample(found.lags)
        found = fit(data, found.lags, found)
        still = _carriers(alignment, data)[data.mask].conj()
        columns = np.array(
            [still] if abs(still.mean()) > 0.99 else [still, np.ones_like(still)], complex
        )
        dc, *leak = np.linalg.solve(
            columns.conj() @ columns.T, columns.conj() @ found.residual[data.mask]
        )
        dc = complex(dc) if alignment.rx.is_complex else float(dc.real)
        alignment = replace(alignment, dc=alignment.dc + dc, leak=alignment.leak + sum(leak))
    return alignment, found


def remove_transient(alignment: Alignment, found: Fit) -> Alignment:
    """Remove what the residual shows of a DC that is still settling."""
    places = [
        (index, start)
        for index, part in enumerate(alignment.segments)
        for start, _ in sampling(part.start, part.stop)
    ]
    if not places:
        return alignment
    rx, data = alignment.rx, alignment.excerpts(places, STRETCH, found.lags)
    carrier = _carriers(alignment, data)[data.mask]
    residual = (data.d - convolve(data.x, found.h))[data.mask] * carrier * rx.rms
    residual, carrier = (v.conj() if rx.conjugate else v for v in (residual, carrier))
    samples = (data.starts[:, None] + np.arange(STRETCH))[data.mask]
    transient = fit_transient(samples, residual.astype(complex), carrier, bool(rx.transients))
    if transient is None:
        return alignment
    return replace(alignment, rx=replace(rx, transients=(*rx.transients, transient)))


def keep_signal_means(alignment: Alignment) -> Alignment:
    """Give back the means that are no DC. In fading, REF's own mean fades with the rest."""

    def with_mean(signal: Signal, keep: bool) -> Signal:
        return replace(signal, levels=replace(signal.levels, mean=0.0)) if keep else signal

    ref, rx = alignment.ref.levels, alignment.rx.levels
    return replace(
        alignment,
        ref=with_mean(alignment.ref, abs(ref.mean) < _UNSENT * ref.rms),
        rx=with_mean(alignment.rx, abs(rx.mean) ** 2 < _REAL_DC * rx.mean_error**2),
    )


def has_dc(alignment: Alignment, data: Sample, found: Fit) -> bool:
    """Whether what was subtracted is more than the channel makes of REF's mean."""
    ref, rx = alignment.ref.levels, alignment.rx.levels
    if alignment.fading or abs(ref.mean) >= _UNSENT * ref.rms:
        return bool(ref.mean or rx.mean)
    own = (np.conj(rx.mean) if alignment.rx.conjugate else rx.mean) / rx.rms + alignment.dc
    turning = alignment.leak - found.h.sum() * ref.mean / ref.rms
    removed = own * _carriers(alignment, data).conj()[data.mask] + turning
    # The residual's density at DC, from the means of its pieces.
    pieces = fading.pieces(found.residual, 64)
    density = max(power(pieces.sum(axis=1)).sum() / len(removed), found.noise_var)
    return bool(power(removed).sum() > _REAL_DC * density)


def _carriers(alignment: Alignment, data: Sample) -> np.ndarray:
    ones = np.ones(data.d.shape[1], data.d.dtype)
    places = zip(data.segments, data.starts, strict=True)
    return np.array([alignment.turned(ones, alignment.segments[k], at, 1) for k, at in places])

# SPDX-License-Identifier: GPL-3.0-or-later
"""The fine carrier offset, and DC."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ...analysis import fading
from ...analysis.least_squares import Fit, convolve, fit
from ...sync import phase_fit
from ...sync.phase_fit import Measured, Phase
from ...sync.settling import STRETCH, fit_transient, sampling
from ...sync.spectra import power
from ..cleaning.levels import REAL_DC
from ..streaming import CHUNK, Progress, chunks
from .alignment import Alignment, Sample, Segment

_CELL, _CELLS = 64, 1 << 15  # the least samples behind a measurement of phase; the most of those
_GAIN = 0.002  # the share of the residual that an offset must remove
_DISTINCT = 2.5  # how far the centre of a Doppler spectrum must be from 0, in its own scatters
_FELT = 0.01  # the least power of a DC that is reported, over the noise's


def with_phases(alignment: Alignment, phases: list[Phase]) -> Alignment:
    """The alignment with another carrier."""
    parts = [replace(p, phase=phase) for p, phase in zip(alignment.segments, phases, strict=True)]
    return replace(alignment, segments=parts)


def refine_still(
    alignment: Alignment, found: Fit, progress: Progress, *, wander: bool = True
) -> Alignment:
    """Measure the phase of RX against a fixed response, and take the best model of it."""
    cell = int(np.clip(2 ** np.ceil(np.log2(alignment.length / _CELLS)), _CELL, CHUNK))
    parts = [_measure(alignment, part, found, cell, progress) for part in alignment.segments]
    models = phase_fit.fit_phase(parts, found.noise_in_band, alignment.length)
    models = [phases for phases in models if wander or len(phases[0].knots) == 1]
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
    return replace(straight(offset if is_real else 0.0), doppler=spread)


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


def has_dc(alignment: Alignment, data: Sample, found: Fit) -> bool:
    """Whether a DC was removed that is more than the error of its estimate."""
    if alignment.ref.levels.mean or alignment.fading:
        return bool(alignment.ref.levels.mean or alignment.rx.levels.mean)
    mean = alignment.rx.levels.mean / alignment.rx.rms
    still = (np.conj(mean) if alignment.rx.conjugate else mean) + alignment.dc
    removed = still * _carriers(alignment, data).conj()[data.mask] + alignment.leak
    # The residual's density at DC, from the means of its pieces.
    pieces = fading.pieces(found.residual, 64)
    density = max(power(pieces.sum(axis=1)).sum() / len(removed), found.noise_var)
    return bool(
        power(removed).sum() > max(REAL_DC * density, _FELT * found.noise_var * len(removed))
    )


def _carriers(alignment: Alignment, data: Sample) -> np.ndarray:
    ones = np.ones(data.d.shape[1], data.d.dtype)
    places = zip(data.segments, data.starts, strict=True)
    return np.array([alignment.turned(ones, alignment.segments[k], at, 1) for k, at in places])

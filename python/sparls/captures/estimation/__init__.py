# SPDX-License-Identifier: GPL-3.0-or-later
"""Stage 3: estimate the channel between the aligned signals, adaptively or in one batch."""

import os
from dataclasses import dataclass, replace
from typing import IO

import numpy as np

from ...analysis.distortion import distortion_share
from ...analysis.least_squares import Fit, fit
from ...filters import AdaptiveFilter, make_filter
from ...sync.spectra import welch
from ..aligning import Alignment
from ..streaming import Progress
from .bursts import Burst, find_bursts
from .channel import Channel, describe_moving, describe_still
from .filtering import Fixed, Run, run_filter

_TO_CONVERGE = 16  # samples a tap, below which an adaptive filter has no time to settle
_BATCH_LEAD = 1.26  # 1 dB: by how much one fixed response must beat the filter to stand in for it
_STILL = 2  # a channel is still if that response leaves at most this many times the filter's error
_EMPTY = 0.01  # of the mean density of REF; a band below that is not measured
_BATCH_EXCERPTS = 128  # at the most, for a response that is reported


@dataclass(frozen=True)
class Estimate:
    """The channel, and how it was found."""

    channel: Channel
    run: Run
    adaptive: AdaptiveFilter | None  # None if one least-squares fit did better
    bursts: list[Burst]
    distortion_share: float  # of a linear fit's residual, at the least


def estimate(
    alignment: Alignment, algorithm: str, distortion: bool, errors: IO[bytes], progress: Progress
) -> Estimate:
    """Run the filter, and describe the channel. ``errors`` gets the error's samples."""
    lags, data = alignment.window, alignment.sample(alignment.window)
    found = fit(data, lags, each_row=alignment.fading)
    share = 0.0 if distortion else distortion_share(data, found)
    must_adapt = algorithm != "auto" or distortion or alignment.fading
    # On a sweep a filter sees one frequency at a time, and never holds the whole response.
    too_short = alignment.length < max(_TO_CONVERGE * len(lags), 3 * alignment.span)
    adaptive = None
    if too_short and not must_adapt:
        run, found = _run_batch(alignment, found, errors, progress, hold=False)
    else:
        adaptive = _new_filter(alignment, algorithm, distortion)
        run = run_filter(alignment, adaptive, errors, progress)
    if adaptive and not must_adapt and run.error_spectrum.mean() > _BATCH_LEAD * found.noise_var:
        with open(os.devnull, "wb") as nowhere:
            trial, found = _run_batch(alignment, found, nowhere, progress, hold=True)
        if run.residual > _BATCH_LEAD * trial.residual:
            errors.seek(0)
            run_filter(alignment, Fixed(found.h[0]), errors, progress)
            adaptive, run = None, trial

    moves = found.noise_var > _STILL * run.error_spectrum.mean() and not (too_short or distortion)
    if adaptive and (alignment.fading or moves):
        channel = describe_moving(alignment, run)
    else:
        channel = describe_still(alignment, run, found)
    return Estimate(channel, run, adaptive, find_bursts(alignment, progress), share)


def _new_filter(alignment: Alignment, algorithm: str, distortion: bool) -> AdaptiveFilter:
    powers = alignment.ref.levels.powers
    return make_filter(
        algorithm,
        alignment.num_taps,
        input_power=float(np.average(powers, weights=powers)),
        noise_var=alignment.noise_var,
        dtype=np.complex64 if alignment.rx.is_complex else np.float32,
        **({"distortion": True} if distortion else {}),
    )


def _run_batch(
    alignment: Alignment, start: Fit, errors: IO[bytes], progress: Progress, *, hold: bool
) -> tuple[Run, Fit]:
    """Fit one response to the whole recording. With ``hold``, score the first half's on the second.

    A fit of M taps to N samples hides M / N of the noise, so its residual is raised by as much.
    The second half is charged for the share of the band that it measures: most, in a log sweep.
    """
    data, lags = alignment.sample(start.lags, _BATCH_EXCERPTS), start.lags
    found, x = fit(data, lags, start), data.input(range(1)) * data.mask
    late = welch(x[len(x) // 2 :], 256) * (1 - len(x) // 2 / len(x))
    whole = welch(x, 256)
    empty = _EMPTY * whole.mean() + 1e-30  # the halves share alike what neither measures
    share = np.mean((late + empty / 2) / (whole + empty)) if len(x) > 3 else 0.5
    hidden = min(2 * share * len(lags) / alignment.length, 0.75)
    early = fit(data.rows(np.s_[: len(data.d) // 2]), lags).h[0] if hold else None
    run = run_filter(alignment, Fixed(found.h[0], early), errors, progress)
    residual = run.residual / (1 - hidden)
    held = run.held_residual if hold else residual
    return replace(run, residual=residual, held_residual=held), found

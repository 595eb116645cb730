# SPDX-License-Identifier: GPL-3.0-or-later
"""Describe the channel by its paths, its delay profile and how it moves."""

from dataclasses import dataclass, replace

import numpy as np

from ...analysis import statistics
from ...analysis.band import Band
from ...analysis.least_squares import Fit
from ...analysis.paths import find_paths
from ...analysis.statistics import Moments
from ...sync.spectra import power
from ..aligning import Alignment
from .filtering import Run

_SETTLING = 0.1  # the share of the snapshots that a filter gets to converge
_PROFILE_RANGE = 1e-3  # of a dense profile, what counts toward its spread


@dataclass(frozen=True)
class Channel:
    """Delays are in samples after tap 0, and frequencies in cycles a sample."""

    band: Band
    response: np.ndarray  # the taps of a still channel, or the last of a moving one
    profile: np.ndarray  # the mean power of each tap, within the band
    delays: np.ndarray  # of the paths, rising
    powers: np.ndarray  # their means
    gains: np.ndarray  # their last values
    dense: bool  # there are more paths than are listed
    delay_spread: float
    coherence_bandwidth: float | None
    # Only of a moving channel:
    dopplers: list[Moments] | None = None
    rice_factors: list[float] | None = None
    coherence_time: float | None = None
    series: np.ndarray | None = None  # rows of taps that show its Doppler spectrum
    hop: float = 1.0  # samples between those


def describe_still(alignment: Alignment, run: Run, found: Fit) -> Channel:
    """From one least-squares response."""
    scale = alignment.rx.rms / alignment.ref.rms
    noise = found.noise_in_band * scale**2 / (found.residual.size * run.ref_spectrum.mean())
    return _described(Band.of(run.ref_spectrum, alignment.period), found.h * scale, noise)[0]


def describe_moving(alignment: Alignment, run: Run) -> Channel:
    """From the filter's taps over time."""
    settled = np.arange(len(run.taps)) >= _SETTLING * len(run.taps)
    heard = settled & (run.ref_power >= 0.1 * run.ref_power[settled].mean())  # not in a pause
    scale = (alignment.rx.rms / alignment.ref.rms) ** 2 / run.ref_spectrum.mean()
    noise = run.error_spectrum.mean() * scale / alignment.length
    band = Band.of(run.ref_spectrum, alignment.period)
    channel, pulses = _described(band, run.taps[heard], noise)

    # The snapshots of the whole run span more cycles of fading, if they are close enough together.
    series, hop = run.recent, float(run.hop)
    dopplers = statistics.doppler_moments(series @ pulses, hop)
    fastest = max((abs(shift) + 3 * spread for shift, spread in dopplers), default=0)
    spacing = alignment.length / len(run.taps)
    if fastest * spacing < 0.3 and hop * len(series) < alignment.length / 2:
        series, hop = run.taps[settled], spacing
    gains = series @ pulses
    return replace(
        channel,
        dopplers=statistics.doppler_moments(gains, hop),
        rice_factors=[statistics.rice_factor(column) for column in gains.T],
        coherence_time=statistics.coherence_time(gains, hop),
        series=series,
        hop=hop,
    )


def _described(band: Band, rows: np.ndarray, noise: float) -> tuple[Channel, np.ndarray]:
    """The channel without its motion, and what turns a row of taps into the paths' gains."""
    paths = find_paths(rows, band, noise)
    gains, profile = rows @ paths.pulses, power(band.limited(rows)).mean(axis=0)
    powers = power(gains).mean(axis=0)
    delays, weights = paths.delays, powers
    if paths.dense:
        delays = np.flatnonzero(profile > _PROFILE_RANGE * profile.max())
        weights = profile[delays]
    spread = statistics.moments(delays, weights).spread
    bandwidth = statistics.coherence_bandwidth(delays, weights)
    channel = Channel(
        band, rows[-1], profile, paths.delays, powers, gains[-1], paths.dense, spread, bandwidth
    )
    return channel, paths.pulses

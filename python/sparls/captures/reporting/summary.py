# SPDX-License-Identifier: GPL-3.0-or-later
"""What a run found, as the dictionary behind summary.json."""

from typing import Any

import numpy as np

from ...filters import AutoSparls
from ..aligning import Alignment
from ..estimation import Estimate
from ..estimation.channel import Channel
from .warnings import about_files, about_result

FORMAT_VERSION = 1


def decibels(ratio: Any) -> Any:
    """A ratio of powers in dB; zero gives -200."""
    return 10 * np.log10(np.maximum(np.asarray(ratio, float), 1e-20))


def summarise(
    alignment: Alignment, estimate: Estimate, rate: float | None, settings: dict[str, Any]
) -> dict[str, Any]:
    """The summary. Seconds and hertz are None where the rate is unknown."""
    channel, run = estimate.channel, estimate.run
    paths = [_path(channel, k, alignment.delay_samples, rate) for k in range(len(channel.delays))]
    strongest = max(paths, key=lambda path: path["gain_db"], default={})
    bursts = [
        {
            "sample": burst.sample,
            **_frequency("frequency_offset", burst.offset, rate),
            "residual_db": _db(burst.residual),
            "gain_db": _db(burst.gain),
        }
        for burst in estimate.bursts
    ]
    return {
        "format_version": FORMAT_VERSION,
        "method": "adaptive" if estimate.adaptive else "least_squares",
        "residual_db": _db(run.residual, 3),
        "frozen_residual_db": _db(run.held_residual, 3),
        "sample_rate": rate,
        **_time("delay", alignment.delay_samples, rate),
        "num_taps": alignment.num_taps,
        **_frequency("frequency_offset", alignment.frequency_offset, rate),
        "clock_ppm": round(alignment.clock_ppm, 4),
        "paths": paths,
        **_time("rms_delay_spread", channel.delay_spread, rate),
        **_time("coherence_time", channel.coherence_time, rate),
        **_frequency("coherence_bandwidth", channel.coherence_bandwidth, rate),
        "rice_factor_db": strongest.get("rice_factor_db"),
        "distortion": _distortion(estimate) if settings["distortion"] else None,
        "measured_band": round(channel.band.share, 3),
        "resolution_samples": round(channel.band.resolution, 2),
        "analysed": [[int(part.start), int(part.stop)] for part in alignment.segments],
        "slips": [{"sample": int(at), "dropped": dropped} for at, dropped in alignment.slips],
        "bursts": bursts,
        "corrections": alignment.corrections,
        "warnings": about_files(alignment, estimate) + about_result(alignment, estimate),
        "in_flowgraph": False,
        "settings": settings,
    }


def _path(channel: Channel, index: int, first: float, rate: float | None) -> dict[str, Any]:
    shift, spread = channel.dopplers[index] if channel.dopplers else (0.0, 0.0)
    phase = float(np.degrees(np.angle(channel.gains[index])))
    return {
        **_time("delay", first + channel.delays[index], rate),
        "gain_db": round(10 * float(np.log10(channel.powers[index] + 1e-300)), 2),
        "phase_deg": round(180 - round(180 - phase, 1) % 360, 1),
        **_frequency("doppler_shift", shift, rate),
        **_frequency("doppler_spread", spread, rate),
        "rice_factor_db": _db(channel.rice_factors[index], 1) if channel.rice_factors else None,
    }


def _distortion(estimate: Estimate) -> dict[str, float | None]:
    """Relative to the linear output; None where the filter found no such term."""
    assert isinstance(estimate.adaptive, AutoSparls)
    levels = estimate.adaptive.distortion_levels()
    image, amplifier = levels["image_db"], levels["amplifier_db"]
    return {
        "image_rejection_db": None if image is None else round(-float(image), 2),
        "amplifier_db": None if amplifier is None else round(float(amplifier), 2),
    }


def _db(ratio: float, digits: int = 2) -> float:
    return round(float(decibels(ratio)), digits)


def _time(name: str, samples: float | None, rate: float | None) -> dict[str, float | None]:
    if samples is None:
        return {f"{name}_samples": None, f"{name}_seconds": None}
    rounded = round(samples) if abs(samples - round(samples)) < 5e-4 else round(float(samples), 3)
    return {f"{name}_samples": rounded, f"{name}_seconds": float(samples / rate) if rate else None}


def _frequency(name: str, cycles: float | None, rate: float | None) -> dict[str, float | None]:
    if cycles is None:
        return {name: None, f"{name}_hz": None}
    return {name: float(cycles), f"{name}_hz": float(cycles * rate) if rate else None}

# SPDX-License-Identifier: GPL-3.0-or-later
"""What a run found, as the dictionary behind summary.json and as lines for a terminal."""

from typing import Any

import numpy as np

from .alignment import Alignment
from .paths import Profile
from .signals import flattened, power
from .tracking import Tracking

FORMAT_VERSION = 1
# Rows of the table in the terminal, and slips told one by one.
_ROWS, _SLIPS = 12, 5


def decibels(ratio: Any) -> Any:
    """Return a ratio of powers in dB; zero gives -200."""
    return 10 * np.log10(np.maximum(np.asarray(ratio, float), 1e-20))


def summarise(
    alignment: Alignment,
    tracking: Tracking,
    profile: Profile,
    rate: float | None,
    settings: dict[str, Any],
) -> dict[str, Any]:
    """Return the summary. Seconds and hertz are None where the rate is unknown."""

    def samples(value: float) -> float:
        return round(value) if abs(value - round(value)) < 5e-4 else round(float(value), 3)

    def seconds(value: float) -> float | None:
        return float(value / rate) if rate else None

    first = alignment.delay_samples
    paths = [
        {
            "delay_samples": samples(first + delay),
            "delay_seconds": seconds(first + delay),
            "gain_db": round(10 * float(np.log10(strength)), 2),
            "phase_deg": round(180 - round(180 - float(np.degrees(phase)), 1) % 360, 1),
        }
        for delay, strength, phase in zip(
            profile.delays, profile.powers, profile.phases, strict=True
        )
    ]
    return {
        "format_version": FORMAT_VERSION,
        "residual_db": round(float(decibels(tracking.residual)), 3),
        "frozen_residual_db": round(float(decibels(tracking.frozen_residual)), 3),
        "sample_rate": rate,
        "delay_samples": samples(first),
        "delay_seconds": seconds(first),
        "num_taps": alignment.num_taps,
        "frequency_offset": alignment.frequency_offset,
        "frequency_offset_hz": alignment.frequency_offset * rate if rate else None,
        "clock_ppm": round(alignment.clock_ppm, 4),
        "paths": paths,
        "rms_delay_spread_samples": round(profile.spread, 3),
        "rms_delay_spread_seconds": seconds(profile.spread),
        "measured_band": round(profile.band, 3),
        "resolution_samples": round(profile.resolution, 2),
        "analysed": [[part.start, part.stop] for part in alignment.segments],
        "slips": [{"sample": at, "dropped": dropped} for at, dropped in alignment.slips],
        "corrections": alignment.corrections,
        "warnings": _about_files(alignment) + _about_result(alignment, tracking, profile),
        "in_flowgraph": tracking.in_flowgraph,
        "settings": settings,
    }


def _about_files(alignment: Alignment) -> list[str]:
    ref, rx = alignment.ref, alignment.rx
    notes = [*ref.capture.warnings, *rx.capture.warnings]
    rates = ref.capture.sample_rate, rx.capture.sample_rate
    if rates[0] and rates[1] and rates[0] != rates[1]:
        stated = f"the sample rates differ: REF is at {rates[0]:.9g} Hz and RX at {rates[1]:.9g} Hz"
        done = "REF was resampled" if ref.step != 1 else "but the samples match without resampling"
        notes.append(f"{stated}; {done}")
    elif ref.step != 1:
        notes.append(
            f"the sample rates differ: RX's seems to be {1 / ref.step:.6g} times REF's; "
            "REF was resampled"
        )
    if rx.conjugate:
        notes.append("I and Q are swapped in one file (a mirrored spectrum); RX was conjugated")
    if ref.capture.is_complex and not rx.capture.is_complex:
        notes.append("REF is complex and RX is real; check their types, or pick one channel of REF")
    for role, signal in (("REF", ref), ("RX", rx)):
        if count := signal.nonfinite - signal.wild:
            notes.append(f"{role} has {count} NaN or infinite samples, which were skipped")
    # A waveform that repeats, or was built from a few symbols, meets its own peak again and again.
    if rx.clipped and alignment.noise_var > 1e-9:
        notes.append(f"RX is clipping in {rx.clipped:.2%} of its values; lower the receiver's gain")
    slips = alignment.slips
    for at, dropped in slips[:_SLIPS]:
        change = f"{abs(dropped)} {'sample was' if abs(dropped) == 1 else 'samples were'} " + (
            "dropped" if dropped >= 0 else "added"
        )
        notes.append(f"slip at RX sample {at}: {change}" + ", plus any whole periods" * ref.loop)
    if len(slips) > _SLIPS:
        notes.append(f"{len(slips) - _SLIPS} more slips are listed in summary.json")
    if not ref.loop and _repeats(alignment):
        notes.append(
            "RX holds REF again right beside this copy; if it was sent in a loop, add --loop"
        )
    return notes + alignment.warnings


def _repeats(alignment: Alignment) -> bool:
    """Say whether RX resembles itself one length of REF before or after the match."""
    first, rx = alignment.segments[0], alignment.rx
    count, period = min(first.stop - first.start, 4096), round(alignment.ref.length)
    own, *others = (flattened(rx.read(first.start + k * period, count)) for k in (0, 1, -1))
    least = max(0.04, 50 / count) * power(own).sum()
    return any(abs(np.vdot(own, other)) ** 2 > least * power(other).sum() for other in others)


def _about_result(alignment: Alignment, tracking: Tracking, profile: Profile) -> list[str]:
    notes = []
    if not profile.unique:
        share = (
            f"only {profile.band:.0%} of the band" if profile.band < 0.9 else "the band unevenly"
        )
        notes.append(
            f"REF fills {share}, so the taps are not unique: the response holds only where REF "
            f"has power, and paths closer than {profile.resolution:.1f} samples merge"
        )
    if profile.dense:
        notes.append(
            f"the channel is dense: only its {len(profile.delays)} strongest paths are listed"
        )
    if profile.refit is not None:
        notes.append(
            "the filter did not settle, as on a short recording or a sweep; the paths are from one "
            f"least-squares fit to all of it, which leaves {decibels(profile.refit):.1f} dB"
        )
    elif tracking.frozen_residual > max(4 * tracking.residual, 1e-7):
        notes.append("held taps do much worse than running ones: the channel changes over time")
    elif tracking.residual > 0.8:
        notes.append("the filter explains little of RX: the signal is weak, or the window is wrong")
    if tracking.filter.restarts:
        notes.append(f"the filter diverged {tracking.filter.restarts} times; use --algorithm auto")
    return notes


def describe(summary: dict[str, Any]) -> str:
    """Return a few lines and a table of paths."""
    rate = summary["sample_rate"]

    def span(value: float) -> str:
        return f"{value:.10g} samples" + (f" ({_prefixed(value / rate, 's')})" if rate else "")

    hertz = f" ({summary['frequency_offset_hz']:+.2f} Hz)" if rate else ""
    paths = summary["paths"]
    lines = [
        f"residual        {summary['residual_db']:.1f} dB "
        f"({summary['frozen_residual_db']:.1f} dB with the taps held from halfway)",
        f"window          {summary['num_taps']} taps from delay {span(summary['delay_samples'])}",
        f"carrier offset  {summary['frequency_offset']:+.4g} cycles a sample{hertz}",
        f"clock drift     {summary['clock_ppm']:+.2f} ppm",
        f"delay spread    {span(round(summary['rms_delay_spread_samples'], 2))} RMS",
        "",
        f"{'delay':>14}{'time' if rate else '':>13}{'gain dB':>10}{'phase deg':>11}",
    ]
    shown = sorted(paths, key=lambda path: -path["gain_db"])[:_ROWS]
    for path in sorted(shown, key=lambda path: path["delay_samples"]):
        time = _prefixed(path["delay_seconds"], "s") if rate else ""
        lines.append(
            f"{path['delay_samples']:14.2f}{time:>13}{path['gain_db']:10.1f}{round(path['phase_deg']):11}"
        )
    if len(paths) > len(shown):
        lines.append(f"  and {len(paths) - len(shown)} weaker paths in summary.json")
    if summary["warnings"]:
        lines += ["", *(f"warning: {note}" for note in summary["warnings"])]
    # Names from metadata must not steer the terminal.
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)


def _prefixed(value: float, unit: str) -> str:
    steps = int(np.clip(-np.floor(np.log10(abs(value)) / 3), 0, 4)) if value else 0
    return f"{value * 1000**steps:.5g} {['', 'm', 'u', 'n', 'p'][steps]}{unit}"

# SPDX-License-Identifier: GPL-3.0-or-later
"""A summary as lines for a terminal."""

from typing import Any

import numpy as np

_ROWS = 12  # of the table of paths


def describe(summary: dict[str, Any]) -> str:
    """A few lines and a table of paths. It takes the summary of any release."""
    lines = [f"{name:<16}{value}" for name, value in _figures(summary).items() if value]
    lines += ["", *_table(summary)]
    if summary["warnings"]:
        lines += ["", *(f"warning: {note}" for note in summary["warnings"])]
    return "\n".join(map(printable, lines))


def printable(text: str) -> str:
    """Names from metadata must not steer the terminal."""
    return "".join(c if c.isprintable() else "?" for c in text)


def _figures(summary: dict[str, Any]) -> dict[str, str | None]:
    rate = summary["sample_rate"]

    def span(value: float) -> str:
        return f"{value:.10g} samples" + (f" ({prefixed(value / rate, 's')})" if rate else "")

    how = f"{summary['frozen_residual_db']:.1f} dB with the taps held from halfway"
    if summary.get("method") == "least_squares":
        held = summary["frozen_residual_db"] != summary["residual_db"]
        how = "least squares, on the fitted samples" + f"; {how}" * held
    hertz = f" ({summary['frequency_offset_hz']:+.2f} Hz)" if rate else ""
    time, width = summary.get("coherence_time_samples"), summary.get("coherence_bandwidth")
    coherence = [
        time and f"time {span(round(time))}",
        width and f"bandwidth {_frequency(width, rate)}",
    ]
    rice = summary.get("rice_factor_db")
    return {
        "residual": f"{summary['residual_db']:.1f} dB ({how})",
        "window": f"{summary['num_taps']} taps from delay {span(summary['delay_samples'])}",
        "carrier offset": f"{summary['frequency_offset']:+.4g} cycles a sample{hertz}",
        "clock drift": f"{summary['clock_ppm']:+.2f} ppm",
        "delay spread": f"{span(round(summary['rms_delay_spread_samples'], 2))} RMS",
        "coherence": ", ".join(filter(None, coherence)),
        "Rice factor": None if rice is None else f"{rice:.1f} dB on the strongest path",
        **_distortion(summary.get("distortion")),
        "bursts": _bursts(summary.get("bursts", []), rate),
    }


def _distortion(levels: dict[str, float | None] | None) -> dict[str, str | None]:
    if levels is None:
        return {}
    image, amplifier = levels["image_rejection_db"], levels["amplifier_db"]
    return {
        "image rejection": "no image found" if image is None else f"{image:.1f} dB",
        "distortion": "none found"
        if amplifier is None
        else f"{amplifier:.1f} dB against the linear output",
    }


def _bursts(bursts: list[dict[str, Any]], rate: float | None) -> str | None:
    if len(bursts) < 2:
        return None
    offset, residual = (
        np.median([b[key] for b in bursts]) for key in ("frequency_offset", "residual_db")
    )
    return (
        f"{len(bursts)} in summary.json, with a median offset of {_frequency(offset, rate)} and "
        f"residual of {residual:.1f} dB; this report is on one"
    )


def _table(summary: dict[str, Any]) -> list[str]:
    rate, paths = summary["sample_rate"], summary["paths"]
    moving = summary.get("rice_factor_db") is not None
    head = f"{'delay':>14}{'time' if rate else '':>13}{'gain dB':>10}{'phase deg':>11}"
    lines = [head + f"{'Doppler':>13}{'spread':>12}" * moving]
    shown = sorted(paths, key=lambda path: -path["gain_db"])[:_ROWS]
    for path in sorted(shown, key=lambda path: path["delay_samples"]):
        time = prefixed(path["delay_seconds"], "s") if rate else ""
        line = f"{path['delay_samples']:14.2f}{time:>13}{path['gain_db']:10.1f}"
        line += f"{round(path['phase_deg']):11}"
        if moving:
            unit, scale = (" Hz", rate) if rate else ("", 1)
            shift, spread = (
                f"{path[key] * scale:.3g}{unit}" for key in ("doppler_shift", "doppler_spread")
            )
            line += f"{shift:>13}{spread:>12}"
        lines.append(line)
    if len(paths) > len(shown):
        lines.append(f"  and {len(paths) - len(shown)} weaker paths in summary.json")
    return lines


def _frequency(cycles: float, rate: float | None) -> str:
    return prefixed(cycles * rate, "Hz", 3) if rate else f"{cycles:.3g} cycles a sample"


def prefixed(value: float, unit: str, digits: int = 5) -> str:
    """A value with its SI prefix."""
    steps = int(np.clip(np.floor(np.log10(abs(value)) / 3), -4, 3)) if value else 0
    return f"{value / 1000.0**steps:.{digits}g} {'pnum kMG'[steps + 4].strip()}{unit}"

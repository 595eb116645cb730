# SPDX-License-Identifier: GPL-3.0-or-later
"""report.png."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import fft

from .paths import Profile
from .report import decibels
from .signals import power
from .tracking import Tracking

# The range of the pictures of taps, in dB below the strongest.
_RANGE = 60
# Columns of the picture of taps over time; longer filters are pooled, so that no path is lost.
_COLUMNS = 500


def draw(path: Path, summary: dict[str, Any], tracking: Tracking, profile: Profile) -> None:
    """Draw the report of one run."""
    figure = Figure(figsize=(13, 9), layout="constrained")
    axes = figure.subplot_mosaic("AAABBB;CCDDEE")
    rate = summary["sample_rate"]
    times = tracking.offsets / (rate or 1)
    time_label = f"time in RX ({'s' if rate else 'samples'})"
    _draw_profile(axes["A"], summary, profile)
    _draw_history(figure, axes["B"], summary, tracking, profile, times)
    axes["B"].set_ylabel(time_label)
    _draw_spectra(axes["C"], axes["D"], rate, tracking, profile)
    _draw_learning(axes["E"], summary, tracking, times)
    axes["E"].set_xlabel(time_label)
    for name in "ACDE":
        axes[name].grid(alpha=0.3)
    names = [Path(summary["settings"][role]).name[-50:] for role in ("ref", "rx")]
    names = ["".join(c if c.isprintable() else "?" for c in name) for name in names]
    offset = summary["frequency_offset"]
    figure.suptitle(
        f"{names[0]} to {names[1]}\nresidual {summary['residual_db']:.1f} dB, carrier offset "
        + (f"{offset * rate:+.1f} Hz" if rate else f"{offset:+.3g} cycles a sample")
        + f", clock {summary['clock_ppm']:+.2f} ppm",
        parse_math=False,
        usetex=False,
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(path, dpi=100, format="png")


def _draw_profile(axis: Any, summary: dict[str, Any], profile: Profile) -> None:
    levels = decibels(power(profile.in_band(profile.taps)).mean(axis=0))
    delays = summary["delay_samples"] + np.arange(len(levels))
    gains = [path["gain_db"] for path in summary["paths"]]
    top = max([levels.max(), *gains])
    label = "taps" if profile.unique else "taps, limited to REF's band"
    width = float(np.clip(200 / len(levels), 0.4, 2))
    axis.vlines(delays, top - _RANGE, np.maximum(levels, top - _RANGE), lw=width, label=label)
    places = [path["delay_samples"] for path in summary["paths"]]
    axis.plot(places, gains, "o", color="C3", fillstyle="none", label="paths")
    axis.set(title="Delay profile", xlabel="delay (samples)", ylabel="gain (dB)")
    axis.set(ylim=(top - _RANGE, top + 12), xlim=(delays[0] - 1, delays[-1] + 1))
    axis.ticklabel_format(axis="x", useOffset=False, style="plain")
    axis.legend(loc="upper right", ncol=2)


def _draw_history(
    figure: Figure,
    axis: Any,
    summary: dict[str, Any],
    tracking: Tracking,
    profile: Profile,
    times: np.ndarray,
) -> None:
    count = tracking.taps.shape[1]
    edges = np.arange(0, count, -(-count // _COLUMNS))
    sizes = np.abs(profile.in_band(tracking.taps))
    levels = decibels(np.maximum.reduceat(sizes, edges, axis=1).astype(float) ** 2)
    top = np.quantile(levels[tracking.half :].max(axis=1), 0.9)
    start = summary["analysed"][0][0] / (summary["sample_rate"] or 1)
    delays = summary["delay_samples"] - 0.5 + np.append(edges, count)
    mesh = axis.pcolormesh(delays, np.append(start, times), levels, vmin=top - _RANGE, vmax=top)
    figure.colorbar(mesh, ax=axis, label="gain (dB)")
    axis.set(title="Taps over time", xlabel="delay (samples)")
    axis.ticklabel_format(axis="x", useOffset=False, style="plain")


def _draw_spectra(
    response: Any, spectra: Any, rate: float | None, tracking: Tracking, profile: Profile
) -> None:
    bins = len(profile.density)
    unit, scale = "cycles a sample", 1.0
    if rate:
        step = int(np.clip(np.log10(rate / 2) // 3, 0, 3))
        unit, scale = ["Hz", "kHz", "MHz", "GHz"][step], rate / 1000**step

    def plot(axis: Any, values: np.ndarray, **style: Any) -> None:
        grid, values = fft.fftshift(fft.fftfreq(len(values))), fft.fftshift(values)
        shown = (grid >= 0) | np.iscomplexobj(tracking.taps)
        axis.plot(grid[shown] * scale, values[shown], lw=1, **style)
        axis.set(xlim=(grid[shown][0] * scale, scale / 2), xlabel=f"frequency ({unit})")

    fine = -(-tracking.taps.shape[1] // bins)
    gain = decibels(power(fft.fft(profile.taps[-1], fine * bins)))
    plot(response, np.where(profile.known(fine * bins), gain, np.nan))
    title = "Response" if len(profile.taps) == 1 else "Last response"
    response.set(title=f"{title}, where REF has power", ylabel="gain (dB)")
    low, high = response.get_ylim()
    response.set_ylim(min(low, high - 6), high + 1)
    level = tracking.rx_spectrum.mean()
    plot(
        spectra,
        decibels(tracking.ref_spectrum / tracking.ref_spectrum.mean()),
        color="0.7",
        label="REF",
    )
    plot(spectra, decibels(tracking.rx_spectrum / level), label="RX (before)")
    plot(spectra, decibels(tracking.error_spectrum / level), label="error (after)")
    spectra.set(title="Spectra, second half", ylabel="density (dB over the mean)")
    spectra.set_ylim(bottom=max(spectra.get_ylim()[0], decibels(tracking.residual) - 40))
    _legend_above(spectra)


def _draw_learning(
    axis: Any, summary: dict[str, Any], tracking: Tracking, times: np.ndarray
) -> None:
    level = tracking.rx_spectrum.mean()
    for values, label in ((tracking.rx_power, "RX"), (tracking.error_power, "error")):
        axis.plot(times, np.where(values > 0, decibels(values / level), np.nan), lw=1, label=label)
    half = times[tracking.half - 1]
    held = summary["frozen_residual_db"]
    axis.hlines(held, half, times[-1], color="k", ls="--", lw=1, label="taps held (mean)", zorder=3)
    for index, slip in enumerate(summary["slips"]):
        at = slip["sample"] / (summary["sample_rate"] or 1)
        axis.axvline(at, color="C3", ls=":", label=None if index else "slip")
    axis.set(title="Learning curve", ylabel="power (dB over RX's mean)")
    axis.locator_params(axis="x", nbins=5)
    _legend_above(axis)


def _legend_above(axis: Any) -> None:
    low, high = axis.get_ylim()
    axis.set_ylim(low, high + 0.15 * (high - low))
    axis.legend(loc="upper center", ncol=2, fontsize="small")

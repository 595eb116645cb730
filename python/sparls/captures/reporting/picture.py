# SPDX-License-Identifier: GPL-3.0-or-later
"""report.png."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import fft

from ...analysis.statistics import doppler_spectra
from ...sync.spectra import power
from ..estimation import Estimate
from .files import frequency_response
from .summary import decibels
from .text import printable

_RANGE = 60  # dB below the strongest that the pictures of taps show
_PIXELS = 400  # across a panel; longer filters are pooled, so that no path is lost
_STEMS = 200  # taps up to which each gets a stem


def draw(path: Path, summary: dict[str, Any], estimate: Estimate) -> None:
    """Draw the report of one run."""
    figure = Figure(figsize=(14, 8))
    figure.subplots_adjust(left=0.055, right=0.975, bottom=0.07, top=0.875, wspace=0.24, hspace=0.3)
    axes = figure.subplots(2, 3).ravel()
    third = _delay_doppler if estimate.channel.series is not None else _decay
    second = _bursts if len(summary["bursts"]) > 1 else _history if estimate.adaptive else _impulse
    for axis, panel in zip(
        axes, (_profile, second, third, _response, _spectra, _learning), strict=True
    ):
        axis.xaxis.set_major_locator(MaxNLocator(4))
        axis.yaxis.set_major_locator(MaxNLocator(5))
        axis.ticklabel_format(useOffset=False)
        axis.set_title(panel(axis, summary, estimate), y=1)  # a given place is quicker to draw
        axis.xaxis.set_label_coords(0.5, -0.1)
        axis.yaxis.set_label_coords(-0.12, 0.5)
    rate, offset = summary["sample_rate"], summary["frequency_offset"]
    names = [printable(Path(summary["settings"][role]).name[-50:]) for role in ("ref", "rx")]
    figure.suptitle(
        f"{names[0]} to {names[1]}\nresidual {summary['residual_db']:.1f} dB, carrier offset "
        + (f"{offset * rate:+.1f} Hz" if rate else f"{offset:+.3g} cycles a sample")
        + f", clock {summary['clock_ppm']:+.2f} ppm",
        parse_math=False,
        usetex=False,
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(path, dpi=100, format="png", pil_kwargs={"compress_level": 2})


def _profile(axis: Any, summary: dict[str, Any], estimate: Estimate) -> str:
    channel = estimate.channel
    levels, gains = decibels(channel.profile), decibels(channel.powers)
    delays, top = summary["delay_samples"] + np.arange(len(levels)), max([levels.max(), *gains])
    if len(levels) <= _STEMS:
        axis.vlines(
            delays, top - _RANGE, np.maximum(levels, top - _RANGE), lw=min(150 / len(levels), 2)
        )
    else:
        pooled = _pooled(levels[None])[0]
        axis.plot(np.linspace(delays[0], delays[-1], len(pooled)), pooled, lw=0.8)
    if not channel.dense:
        axis.plot(delays[0] + channel.delays, gains, "o", color="C3", fillstyle="none")
    axis.set(xlabel="delay (samples)", ylabel="gain (dB)")
    axis.set_ylim(top - _RANGE, top + 5)
    axis.margins(x=0.02)
    axis.grid(alpha=0.3)
    return "Power delay profile" + ", with the paths circled" * (not channel.dense)


def _history(axis: Any, summary: dict[str, Any], estimate: Estimate) -> str:
    ends, label = _times(summary, [summary["analysed"][0][0], estimate.run.offsets[-1]])
    _image(axis, summary, power(estimate.channel.band.limited(estimate.run.taps)), ends, _RANGE)
    axis.set_ylabel(label)
    return f"Taps over time ({_RANGE} dB of colour)"


def _impulse(axis: Any, summary: dict[str, Any], estimate: Estimate) -> str:
    taps = estimate.channel.band.limited(estimate.channel.response[None], keep_peaks=False)[0]
    for part in (taps.real, taps.imag) if np.iscomplexobj(taps) else (taps,):
        axis.plot(summary["delay_samples"] + np.arange(len(taps)), part, lw=0.8)
    axis.set_xlabel("delay (samples)")
    axis.grid(alpha=0.3)
    return "Impulse response" + ", I and Q" * np.iscomplexobj(taps)


def _delay_doppler(axis: Any, summary: dict[str, Any], estimate: Estimate) -> str:
    channel = estimate.channel
    assert channel.series is not None and channel.dopplers is not None
    spectra = fft.fftshift(doppler_spectra(channel.band.limited(channel.series)), axes=0)
    strong = channel.powers >= 0.01 * channel.powers.max(initial=0)
    widest = np.reshape([abs(shift) + 3 * spread for shift, spread in channel.dopplers], -1)[strong]
    middle = len(spectra) // 2
    reach = min(int(widest.max(initial=0) * channel.hop * len(spectra)) + 8, middle - 1)
    scale, unit = _frequency_unit(summary, reach / (len(spectra) * channel.hop))
    edge = scale * (reach + 0.5) / (len(spectra) * channel.hop)
    shown = _pooled(spectra[middle - reach : middle + reach + 1].T).T
    _image(axis, summary, shown, (-edge, edge), _RANGE * 2 // 3)
    axis.set_ylabel(f"Doppler shift ({unit})")
    return f"Delay-Doppler spectrum ({_RANGE * 2 // 3} dB of colour)"


def _decay(axis: Any, summary: dict[str, Any], estimate: Estimate) -> str:
    """Schroeder's backward integral, from which a room's reverberation time is read."""
    left = np.cumsum(estimate.channel.profile[::-1])[::-1]
    axis.plot(
        summary["delay_samples"] + np.arange(len(left)), decibels(left / (left[0] or 1)), lw=1
    )
    axis.set(xlabel="delay (samples)", ylabel="energy still to come (dB)", ylim=(-_RANGE, 2))
    axis.grid(alpha=0.3)
    return "Energy decay"


def _bursts(axis: Any, summary: dict[str, Any], estimate: Estimate) -> str:
    samples, offsets, residuals, _ = np.transpose(estimate.bursts)
    times, label = _times(summary, samples)
    scale, unit = _frequency_unit(summary, np.abs(offsets).max())
    values, name = (
        (offsets * scale, f"carrier offset ({unit})")
        if offsets.any()
        else (decibels(residuals), "residual (dB)")
    )
    axis.plot(times, values, ".")
    axis.set(xlabel=label, ylabel=name)
    axis.grid(alpha=0.3)
    return f"{len(samples)} bursts"


def _response(axis: Any, summary: dict[str, Any], estimate: Estimate) -> str:
    grid, response, known = frequency_response(estimate.channel)
    scale, unit = _frequency_unit(summary, 0.5)
    axis.plot(grid * scale, np.where(known, decibels(power(response)), np.nan), lw=0.8)
    low, high = axis.get_ylim()
    axis.set(
        xlim=(grid[0] * scale, scale / 2), ylim=(np.clip(low, high - _RANGE, high - 6), high + 1)
    )
    axis.set(xlabel=f"frequency ({unit})", ylabel="gain (dB)")
    axis.grid(alpha=0.3)
    return ("Frequency" if estimate.channel.series is None else "Last frequency") + " response"


def _spectra(axis: Any, summary: dict[str, Any], estimate: Estimate) -> str:
    run, (scale, unit) = estimate.run, _frequency_unit(summary, 0.5)
    grid, level = fft.fftshift(fft.fftfreq(len(run.rx_spectrum))) * scale, run.rx_spectrum.mean()
    curves = (
        (estimate.channel.band.density, "REF", "0.7"),
        (run.rx_spectrum / level, "RX", "C0"),
        (run.error_spectrum / level, "error", "C1"),
    )
    for values, label, colour in curves:
        axis.plot(grid, fft.fftshift(decibels(values)), lw=1, label=label, color=colour)
    axis.set(xlim=(grid[0] * np.iscomplexobj(run.taps), scale / 2), xlabel=f"frequency ({unit})")
    axis.set_ylim(bottom=max(axis.get_ylim()[0], decibels(run.residual) - 40))
    _finish(axis, "density (dB over the mean)")
    return "Spectra, second half"


def _learning(axis: Any, summary: dict[str, Any], estimate: Estimate) -> str:
    run = estimate.run
    (times, label), level = _times(summary, run.offsets), run.rx_spectrum.mean()
    for values, name in ((run.rx_power, "RX"), (run.error_power, "error")):
        axis.plot(times, np.where(values > 0, decibels(values / level), np.nan), lw=1, label=name)
    if estimate.adaptive:
        held = [summary["frozen_residual_db"]] * 2
        axis.plot(times[[len(times) // 2 - 1, -1]], held, "k--", lw=1, label="held")
    for index, at in enumerate(_times(summary, [slip["sample"] for slip in summary["slips"]])[0]):
        axis.axvline(at, color="C3", ls=":", label=None if index else "slip")
    axis.set_xlabel(label)
    _finish(axis, "power (dB over RX's mean)")
    return "Learning curve" if estimate.adaptive else "Power over time"


def _image(axis: Any, summary: dict[str, Any], powers: np.ndarray, ends: Any, depth: float) -> None:
    levels, first = decibels(_pooled(powers)), summary["delay_samples"] - 0.5
    top = levels[len(levels) // 4 :].max()
    extent = first, first + powers.shape[1], *ends
    style = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    axis.imshow(levels, extent=extent, vmin=top - depth, vmax=top, **style)
    axis.set_xlabel("delay (samples)")


def _pooled(rows: np.ndarray) -> np.ndarray:
    count = min(rows.shape[1], _PIXELS * 3 // 4)
    return np.maximum.reduceat(rows, np.arange(count) * rows.shape[1] // count, axis=1)


def _times(summary: dict[str, Any], samples: Any) -> tuple[np.ndarray, str]:
    rate, last = summary["sample_rate"], max([summary["analysed"][-1][1], *samples])
    scale, unit = (1 / rate, "s") if rate else (1e-3, "thousand samples")
    if rate and last < rate / 10:
        scale, unit = 1e3 / rate, "ms"
    return np.asarray(samples) * scale, f"time in RX ({unit})"


def _frequency_unit(summary: dict[str, Any], largest: float) -> tuple[float, str]:
    """What to multiply cycles a sample by, and the unit that gives."""
    rate = summary["sample_rate"]
    if not rate:
        return (1.0, "cycles a sample") if largest > 0.01 else (1e6, "cycles in a million samples")
    step = int(np.clip(np.log10(rate * largest + 1e-30) // 3, 0, 3))
    return rate / 1000**step, ["Hz", "kHz", "MHz", "GHz"][step]


def _finish(axis: Any, label: str) -> None:
    low, high = axis.get_ylim()
    axis.set(ylim=(low, high + 0.15 * (high - low)), ylabel=label)
    axis.legend(loc="upper center", ncol=4, fontsize="small", columnspacing=1)
    axis.grid(alpha=0.3)

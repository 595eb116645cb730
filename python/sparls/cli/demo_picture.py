# SPDX-License-Identifier: GPL-3.0-or-later
"""The picture of ``sparls demo``."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from .demo import Outcome

DYNAMIC_RANGE_DB = 50  # of the impulse response


def picture_path(out: Path) -> Path:
    """The file that ``--out`` means."""
    if out.is_dir() or not out.suffix:
        return out / "demo.png"
    if out.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--out must be a folder or a picture, such as demo.png, got {out}")
    return out


def save_picture(path: Path, outcome: Outcome, title: str, noise_var: float) -> None:
    """Draw the last estimate against the true paths, the fading, and the learning curves."""
    figure = Figure(figsize=(13, 4), constrained_layout=True)
    figure.suptitle(title)
    response, fading, learning = figure.subplots(1, 3)
    _draw_paths(response, outcome)
    _draw_fading(fading, outcome)
    _draw_learning(learning, outcome, noise_var)
    for axes in (response, fading, learning):
        axes.legend(loc="upper right", ncol=1 if axes is learning else 3, fontsize="small")
        axes.grid(alpha=0.3)
    figure.savefig(path, dpi=100)


def _draw_paths(axes: Axes, outcome: Outcome) -> None:
    delays, gains = outcome.true_paths
    levels, taps = _db(np.abs(gains) ** 2), _db(np.abs(outcome.found[-1]) ** 2)
    floor = levels.max() - DYNAMIC_RANGE_DB
    axes.vlines(delays, floor, levels, color="0.6")
    axes.plot(delays, levels, "o", color="0.3", fillstyle="none", ms=9, label="true paths")
    axes.plot(taps, ".", ms=3, color="C0", label="taps")
    if outcome.found_paths:
        delays, gains = outcome.found_paths
        axes.plot(delays, _db(np.abs(gains) ** 2), "x", color="C3", label="paths found")
    axes.set(title="Impulse response at the end", xlabel="Delay (samples)", ylabel="Power (dB)")
    axes.set(xlim=(-1, len(taps)), ylim=(floor, max(levels.max(), taps.max()) + 10))


def _draw_fading(axes: Axes, outcome: Outcome) -> None:
    true, found = np.abs(outcome.in_band(outcome.true)), np.abs(outcome.in_band(outcome.found))
    delay = true.sum(axis=0).argmax()
    axes.plot(outcome.offsets, true[:, delay], color="0.7", linewidth=4, label="true")
    axes.plot(outcome.offsets, found[:, delay], linewidth=1, label="estimated")
    axes.set(title=f"Fading at delay {delay}", xlabel="Sample", ylabel="Magnitude")
    axes.set_ylim(0, 1.25 * max(true[:, delay].max(), found[:, delay].max()))
    axes.locator_params("x", nbins=5)


def _draw_learning(axes: Axes, outcome: Outcome, noise_var: float) -> None:
    edges = np.unique(np.geomspace(1, len(outcome.error) / 10, 120).astype(int)) * 10
    power = np.add.reduceat(np.abs(outcome.error[: edges[-1]]) ** 2, np.r_[0, edges[:-1]])
    nmse = [outcome.nmse(row) for row in range(len(outcome.offsets))]
    axes.semilogx(edges, _db(power / np.diff(edges, prepend=0)), "C1", label="error power")
    axes.semilogx(outcome.offsets, _db(np.array(nmse)), "C0", linewidth=1, label="NMSE")
    if noise_var:
        axes.axhline(10 * np.log10(noise_var), color="0.3", linestyle=":", label="noise")
    axes.set(title="Learning curve", xlabel="Sample", ylabel="dB")


def _db(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, 1e-20))

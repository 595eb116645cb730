# SPDX-License-Identifier: GPL-3.0-or-later
"""The picture of ``sparls demo``."""

from pathlib import Path

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from .demo import Outcome


def picture_path(out: Path) -> Path:
    """The file that ``--out`` means."""
    if out.is_dir() or not out.suffix:
        return out / "demo.png"
    if out.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--out must be a folder or a picture, such as demo.png, got {out}")
    return out


def save_picture(path: Path, outcome: Outcome, title: str, noise_var: float) -> None:
    """Draw the last taps against the true ones, the strongest path, and the learning curves."""
    figure = Figure(figsize=(13, 4), constrained_layout=True)
    figure.suptitle(title)
    taps, path_gain, learning = figure.subplots(1, 3)
    true, found = np.abs(outcome.true), np.abs(outcome.found)

    paths, support = np.flatnonzero(true[-1]), np.flatnonzero(found[-1])
    taps.vlines(paths, 0, true[-1, paths], color="0.6")
    taps.plot(paths, true[-1, paths], "o", color="0.3", fillstyle="none", ms=9, label="true")
    taps.plot(support, found[-1, support], ".", label="estimated")
    taps.set(title="Taps at the end", xlabel="Delay (samples)", ylabel="Magnitude")
    taps.set(xlim=(-1, true.shape[1]), ylim=(0, 1.25 * max(true[-1].max(), found[-1].max())))

    delay = true.sum(axis=0).argmax()
    path_gain.plot(outcome.offsets, true[:, delay], color="0.7", linewidth=4, label="true")
    path_gain.plot(outcome.offsets, found[:, delay], linewidth=1, label="estimated")
    path_gain.set(title=f"The path at delay {delay}", xlabel="Sample", ylabel="Magnitude")
    path_gain.set_ylim(0, 1.25 * max(true[:, delay].max(), found[:, delay].max()))
    path_gain.locator_params("x", nbins=5)

    edges = np.unique(np.geomspace(1, len(outcome.error) / 10, 120).astype(int)) * 10
    power = np.add.reduceat(np.abs(outcome.error[: edges[-1]]) ** 2, np.r_[0, edges[:-1]])
    nmse = [outcome.nmse(row) for row in range(len(true))]
    learning.semilogx(edges, _db(power / np.diff(edges, prepend=0)), "C1", label="error power")
    learning.semilogx(outcome.offsets, _db(np.array(nmse)), "C0", linewidth=1, label="NMSE")
    if noise_var:
        learning.axhline(10 * np.log10(noise_var), color="0.3", linestyle=":", label="noise")
    learning.set(title="Learning curve", xlabel="Sample", ylabel="dB")

    for axes in (taps, path_gain, learning):
        axes.legend(loc="upper right", ncol=1 if axes is learning else 2)
        axes.grid(alpha=0.3)
    figure.savefig(path, dpi=100)


def _db(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, 1e-20))

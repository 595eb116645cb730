# SPDX-License-Identifier: GPL-3.0-or-later
"""The pictures of the study. Every band is a confidence interval."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from .report import LABELS, distinct, replacing, where
from .scores import Row
from .trial import ORACLE

PANELS_ACROSS = 3
GRID_STYLES: dict[str, dict] = {
    "auto": {"color": "C3", "linewidth": 2.5},
    "sparls": {"color": "C1"},
    "rls": {"color": "C0", "linestyle": "--"},
    "nlms": {"color": "C2", "linestyle": "-."},
    "lms": {"color": "C9", "linestyle": "-."},
    ORACLE: {"color": "black", "linestyle": ":"},
}


def draw_error(path: Path, rows: Sequence[Row]) -> None:
    """The paper's Figure 3."""

    def panel(axes: Axes, own: Sequence[Row]) -> None:
        _curve(axes, own, "sparls_nmse_db", "SPARLS", **GRID_STYLES["sparls"])
        _curve(axes, own, "rls_nmse_db", "RLS, same forgetting", **GRID_STYLES["rls"])

    _draw(path, rows, panel, "Error of the taps", "NMSE (dB)")


def draw_cost(path: Path, rows: Sequence[Row]) -> None:
    """The paper's Figure 4, and the measured time."""

    def panel(axes: Axes, own: Sequence[Row]) -> None:
        _curve(axes, own, "multiplication_ratio", "multiplications", color="C1")
        _curve(axes, own, "time_ratio", "measured time", color="C4", linestyle="--")
        axes.axhline(0.3, color="gray", linestyle=":", label="the paper's claim")
        axes.axhline(0, color="black", linewidth=0.5)
        axes.yaxis.set_major_formatter(PercentFormatter(1))

    _draw(path, rows, panel, "Cost of SPARLS", "share of the cost of RLS")


def draw_grid(path: Path, rows: Sequence[Row]) -> None:
    def panel(axes: Axes, own: Sequence[Row]) -> None:
        for name in distinct(own, "algorithm"):
            style = GRID_STYLES.get(name, {})
            _curve(axes, where(own, algorithm=name), "nmse_db", LABELS.get(name, name), **style)

    _draw(path, rows, panel, "Error of the taps", "NMSE (dB)")


def _curve(axes: Axes, rows: Sequence[Row], name: str, label: str, **style: object) -> None:
    points = sorted((-10 * np.log10(r["noise_var"]), r[name], r[f"{name}_ci"]) for r in rows)
    snr, value, margin = np.array(points).T
    (line,) = axes.plot(snr, value, marker="o", markersize=3, label=label, **style)  # type: ignore[arg-type]
    axes.fill_between(snr, value - margin, value + margin, color=line.get_color(), alpha=0.2, lw=0)


def _draw(
    path: Path,
    rows: Sequence[Row],
    panel: Callable[[Axes, Sequence[Row]], None],
    title: str,
    quantity: str,
) -> None:
    """Save a panel for each Doppler shift, with the paper's SNR along the bottom."""
    dopplers = distinct(rows, "doppler")
    across = min(len(dopplers), PANELS_ACROSS)
    down = -(-len(dopplers) // across)
    figure = Figure(figsize=(4.5 + 2.2 * across, 0.9 + 2.7 * down), constrained_layout=True)
    panels = figure.subplots(down, across, sharex=True, sharey=True, squeeze=False).ravel()
    for axes, doppler in zip(panels, dopplers, strict=False):
        panel(axes, where(rows, doppler=doppler))
        axes.set_title(f"Doppler {doppler:g}" if doppler else "static", fontsize="medium")
        axes.grid(alpha=0.3)
    for axes in panels[len(dopplers) :]:
        axes.remove()
    panels[across - 1].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    setting = "{num_paths} paths in {num_taps} taps, {trials} trials a point".format(**rows[0])
    figure.suptitle(f"{title}: {setting}")
    figure.supxlabel("1 / noise variance (dB), the paper's SNR", fontsize="medium")
    figure.supylabel(quantity, fontsize="medium")
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=100)

# SPDX-License-Identifier: GPL-3.0-or-later
"""The tables and the plot of the speed benchmark."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import machine
from entrants import ENTRANTS, YARDSTICK, Ours
from gnuradio.sparls.study.report import Row, distinct, table, where
from matplotlib.figure import Figure
from workload import RESIDUAL_LIMIT_DB

# The plot shows these lengths, or else whichever were run.
PLOTTED_TAPS = (100, 1024)


def _counts(row: Row) -> bool:
    return bool(row["residual_db"] <= RESIDUAL_LIMIT_DB)


def _sizes(rows: Sequence[Row]) -> dict[tuple[int, int], list[Row]]:
    sizes = dict.fromkeys((row["num_taps"], row["num_paths"]) for row in rows)
    return {size: where(rows, num_taps=size[0], num_paths=size[1]) for size in sizes}


def _digits(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"


def _table(
    rows: Sequence[Row], name: str, text: Callable[[float], str], speed: bool = False
) -> str:
    def entry(row: Row) -> str:
        if math.isnan(row[name]) and name != "residual_db":
            return ""
        return f"({text(row[name])})" if speed and not _counts(row) else text(row[name])

    sizes = _sizes(rows)
    body = [
        [each, *("".join(map(entry, where(own, filter=each))) for own in sizes.values())]
        for each in distinct(rows, "filter")
    ]
    header = ["taps / paths", *(f"{taps} / {paths}" for taps, paths in sizes)]
    return table(header, [line for line in body if any(line[1:])])


def ratios(rows: Sequence[Row], start_up: Mapping[str, float]) -> str:
    """The part of the summary that the manual gives."""
    memories = [row["memory_bytes"] / 2**20 for row in where(rows, filter="AutoSparls")]
    return (
        f"{_table(rows, 'ratio', _digits, speed=True)}\n\n`AutoSparls` holds {min(memories):.1f} "
        f"to {max(memories):.1f} MiB. A new process filters its first sample after "
        f"{start_up['AutoSparls']:.1f} s."
    )


def summary(rows: Sequence[Row], start_up: Mapping[str, float], peak: float, rounds: int) -> str:
    spreads = sorted(row["highest_ratio"] / row["lowest_ratio"] - 1 for row in rows)
    parts = [
        f"Measured on {machine.describe()}. Medians of {rounds} interleaved rounds; a ratio's "
        f"highest round is typically {spreads[len(spreads) // 2]:.0%} above its lowest. A speed in "
        f"brackets does not count: its residual is over {RESIDUAL_LIMIT_DB:g} dB above the noise.",
        f"### Speed as a multiple of {YARDSTICK}",
        _table(rows, "ratio", _digits, speed=True),
        "### Millions of samples a second",
        _table(rows, "samples_per_second", lambda rate: _digits(rate / 1e6), speed=True),
        "### Residual above the noise (dB)",
        _table(rows, "residual_db", "{:.2f}".format),
        "### Memory (KiB)",
        _table(rows, "memory_bytes", lambda size: f"{max(size, 1024) / 1024:,.0f}"),
        f"### Share of one core's peak, {peak / 1e9:.0f} billion float32 multiply-adds a second",
        _table(rows, "share_of_peak", "{:.1%}".format),
        "### Seconds from a new process to its first filtered sample",
        table(list(start_up), [[f"{seconds:.2f}" for seconds in start_up.values()]]),
    ]
    return "\n\n".join(parts)


def draw(path: Path, rows: Sequence[Row]) -> None:
    """Plot throughput against accuracy, with a panel for each channel."""
    sizes = _sizes([row for row in rows if row["num_taps"] in PLOTTED_TAPS] or rows)
    across = min(2, len(sizes))
    down = -(-len(sizes) // across)
    figure = Figure(figsize=(2.5 + 4 * across, 0.8 + 3 * down), constrained_layout=True)
    panels = figure.subplots(down, across, sharex=True, sharey=True, squeeze=False).ravel()
    markers = {}
    for axes, ((taps, paths), own) in zip(panels, sizes.items(), strict=False):
        for row in own:
            name = row["filter"]
            number = list(ENTRANTS).index(name)
            (markers[name],) = axes.semilogx(
                row["samples_per_second"],
                row["excess_db"],
                "*oDs^v<>pPX"[number % 11],
                color=f"C{(number + 3) % 10}",
                markersize=14 if number == 0 else 8,
                fillstyle="full" if ENTRANTS[name].func is Ours else "none",
            )
        axes.axhline(0, color="gray", linestyle=":")
        axes.set_title(f"{paths} paths in {taps} taps", fontsize="medium")
        axes.grid(alpha=0.3)
    for axes in panels[len(sizes) :]:
        axes.remove()
    panels[across - 1].legend(
        markers.values(), markers, loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    figure.suptitle("Throughput against accuracy: lower right is better")
    figure.supxlabel("samples a second, on one core", fontsize="medium")
    figure.supylabel("the filter's own error, relative to the noise (dB)", fontsize="medium")
    figure.savefig(path, dpi=100)

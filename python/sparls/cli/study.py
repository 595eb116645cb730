# SPDX-License-Identifier: GPL-3.0-or-later
"""``sparls study``: the paper's simulations, and every filter on the paper's channels."""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path

from ..study import comparison, figures, grid, paper, report
from ..study.comparison import SAMPLES_PER_TAP
from ..study.entries import NAMES
from ..study.trial import SNAPSHOTS, Cell


def _number(kind: type, low: float, high: float = math.inf) -> Callable[[str], float]:
    def parse(text: str) -> float:
        value = kind(text)
        if not (low <= value <= high and math.isfinite(value)):
            limits = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
            raise argparse.ArgumentTypeError(f"must be {limits}, got {text}")
        return value

    parse.__name__ = kind.__name__  # argparse names the type in its message
    return parse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    count = _number(int, 1)
    add = parser.add_argument
    add(
        "--out",
        type=Path,
        default=Path("sparls-study"),
        metavar="DIR",
        help="folder for the results; the same command resumes there (default: %(default)s)",
    )
    add(
        "--only",
        choices=["paper", "grid"],
        help="just the paper's Figures 3 and 4, or just the grid of all filters",
    )
    add(
        "--algorithms",
        nargs="+",
        default=grid.DEFAULT_NAMES,
        metavar="A",
        help=f"from {', '.join(NAMES)}, or a sparls.Filter of your own as file.py:Class. "
        "Settings may follow, as in 'nlms(step=[0.1, 0.5])' "
        f"(default: {' '.join(grid.DEFAULT_NAMES)})",
    )

    add = parser.add_argument_group("the channel (default: the paper's)").add_argument
    add("--taps", type=count, default=paper.NUM_TAPS, metavar="N", help="its length")
    add("--paths", type=count, default=paper.NUM_PATHS, metavar="N", help="its non-zero taps")
    add(
        "--noise-var",
        type=_number(float, 1e-12, 1e6),
        nargs="+",
        default=paper.NOISE_VARS,
        metavar="V",
        help="noise variances; the signal's power is 1 / taps",
    )
    add(
        "--doppler",
        type=_number(float, 0, 0.5),
        nargs="+",
        default=paper.DOPPLERS,
        metavar="F",
        help="Doppler shifts, in cycles a sample",
    )

    add = parser.add_argument_group("the search behind the paper's tables").add_argument
    add(
        "--search",
        action="store_true",
        help="find the best forgetting and gamma, and draw Figures 3 and 4 with them",
    )
    add("--forgetting", type=_number(float, 0, 1), nargs="+", metavar="F", help="values to try")
    add("--gamma", type=_number(float, 0), nargs="+", metavar="G", help="values to try")

    add = parser.add_argument_group("the trials").add_argument
    add(
        "--trials",
        type=_number(int, 2),
        default=comparison.TRIALS,
        metavar="N",
        help="trials a cell (default: %(default)s)",
    )
    add(
        "--samples",
        type=_number(int, 2 * SNAPSHOTS, comparison.MOST),
        metavar="N",
        help=f"length of a trial (default: {SAMPLES_PER_TAP} a tap, and at least 6000)",
    )
    add("--seed", type=_number(int, 0), default=0, metavar="N", help="(default: %(default)s)")
    add("--jobs", type=count, metavar="N", help="processes (default: one a core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers instead")


def run(args: argparse.Namespace) -> int:
    _check_flags(args)
    cells = comparison.cells(
        args.taps, args.paths, args.noise_var, args.doppler, args.samples, args.seed
    )
    entries = grid.entries(args.algorithms, cells[0]) if args.only != "paper" else []
    tables = {} if args.only == "grid" or args.search else _published_tables(cells, args.only)
    with comparison.open_runner(args.out, args.trials, args.jobs, args.scheduler) as runner:
        if args.search:
            tables, rows = paper.search(runner, cells, args.forgetting, args.gamma)
            _publish(args.out / "search", rows, report.search_summary(rows))
        if tables:
            rows = paper.compare(runner, tables)
            figures.draw_error(args.out / "figure3.png", rows)
            figures.draw_cost(args.out / "figure4.png", rows)
            _publish(args.out / "paper", rows, report.paper_summary(rows))
        if entries:
            rows = grid.compare(runner, cells, entries)
            figures.draw_grid(args.out / "grid.png", rows)
            _publish(args.out / "grid", rows, report.grid_summary(rows))
    print(f"Tables and pictures are in {args.out}")
    return 0


def _check_flags(args: argparse.Namespace) -> None:
    if args.paths > args.taps:
        raise ValueError(f"--paths ({args.paths}) cannot be more than --taps ({args.taps})")
    if (args.forgetting or args.gamma) and not args.search:
        raise ValueError(
            "--forgetting and --gamma are the values that the search tries: add --search"
        )
    if args.search and args.only == "grid":
        raise ValueError("--search belongs to the paper's part, which --only grid leaves out")


def _published_tables(cells: Sequence[Cell], only: str | None) -> paper.Tables:
    """The paper's parameters, with a word on the cells that it leaves out."""
    tables = paper.published_tables(cells)
    if len(tables) < len(cells):
        gap = f"the paper's tables cover {len(tables)} of these {len(cells)} cells"
        if only == "paper" and not tables:
            raise ValueError(f"{gap}: add --search to find parameters for your channel")
        print(f"Note: {gap}, and its figures leave out the rest. --search covers them all.\n")
    return tables


def _publish(stem: Path, rows: Sequence[report.Row], summary: str) -> None:
    report.write_csv(stem.with_suffix(".csv"), rows)
    with report.replacing(stem.with_suffix(".md")) as scratch:
        scratch.write_text(f"{summary}\n", encoding="utf-8")
    print(f"\n{summary}\n")

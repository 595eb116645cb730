# SPDX-License-Identifier: GPL-3.0-or-later
"""``sparls study``: the paper's simulations, and every filter on the paper's channels."""

import argparse
import math
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path

from ..channels import JakesChannel
from ..filters import ALGORITHMS
from ..study import figures, grid, paper, report
from ..study.checkpoint import Checkpoint
from ..study.runner import Runner
from ..study.trial import SNAPSHOTS, Cell
from ..study.workers import workers

# A trial's length unless told: this many samples a tap, and no fewer than at the paper's length.
SAMPLES_PER_TAP = 60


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
        choices=grid.NAMES,
        default=grid.DEFAULT_NAMES,
        metavar="A",
        help=f"from %(choices)s (default: {' '.join(grid.DEFAULT_NAMES)})",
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
        default=50,
        metavar="N",
        help="trials a cell (default: %(default)s)",
    )
    add(
        "--samples",
        type=_number(int, 2 * SNAPSHOTS, 1e8),
        metavar="N",
        help=f"length of a trial (default: {SAMPLES_PER_TAP} a tap, and at least 6000)",
    )
    add("--seed", type=_number(int, 0), default=0, metavar="N", help="(default: %(default)s)")
    add("--jobs", type=count, metavar="N", help="processes (default: one a core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers instead")


def run(args: argparse.Namespace) -> int:
    cells = _cells(args)
    tables = paper.published_tables(cells)
    if (args.forgetting or args.gamma) and not args.search:
        raise ValueError(
            "--forgetting and --gamma are the values that the search tries: add --search"
        )
    if args.search and args.only == "grid":
        raise ValueError("--search belongs to the paper's part, which --only grid leaves out")
    for name in args.algorithms if args.only != "paper" else ():
        if name in ALGORITHMS and args.taps > (most := ALGORITHMS[name].max_taps):
            raise ValueError(f"{name} takes at most {most} taps: leave it out with --algorithms")
    if args.only != "grid" and not args.search and len(tables) < len(cells):
        gap = f"the paper's tables cover {len(tables)} of these {len(cells)} cells"
        if args.only == "paper" and not tables:
            raise ValueError(f"{gap}: add --search to find parameters for your channel")
        print(f"Note: {gap}, and its figures leave out the rest. --search covers them all.\n")

    if args.out.exists() and not args.out.is_dir():
        raise ValueError(f"--out must name a folder, and {args.out} is a file")
    args.out.mkdir(parents=True, exist_ok=True)
    checkpoint = Checkpoint(args.out / "trials.sqlite")
    with closing(checkpoint), workers(args.jobs, args.scheduler) as spread:
        runner = Runner(checkpoint, spread, args.trials)
        if args.search:
            tables, rows = paper.search(runner, cells, args.forgetting, args.gamma)
            _publish(args.out / "search", rows, report.search_summary(rows))
        if tables and args.only != "grid":
            rows = paper.compare(runner, tables)
            figures.draw_error(args.out / "figure3.png", rows)
            figures.draw_cost(args.out / "figure4.png", rows)
            _publish(args.out / "paper", rows, report.paper_summary(rows))
        if args.only != "paper":
            rows = grid.compare(runner, cells, list(dict.fromkeys(args.algorithms)))
            figures.draw_grid(args.out / "grid.png", rows)
            _publish(args.out / "grid", rows, report.grid_summary(rows))
    print(f"Tables and pictures are in {args.out}")
    return 0


def _cells(args: argparse.Namespace) -> list[Cell]:
    if args.paths > args.taps:
        raise ValueError(f"--paths ({args.paths}) cannot be more than --taps ({args.taps})")
    JakesChannel(args.taps, args.paths, 0, 0)  # checks the size, and compiles for all workers
    samples = args.samples or SAMPLES_PER_TAP * max(args.taps, paper.NUM_TAPS)
    return [
        Cell(args.taps, args.paths, noise_var, doppler, samples, args.seed)
        for noise_var in sorted(set(args.noise_var))
        for doppler in sorted(set(args.doppler))
    ]


def _publish(stem: Path, rows: Sequence[report.Row], summary: str) -> None:
    report.write_csv(stem.with_suffix(".csv"), rows)
    with report.replacing(stem.with_suffix(".md")) as scratch:
        scratch.write_text(f"{summary}\n", encoding="utf-8")
    print(f"\n{summary}\n")

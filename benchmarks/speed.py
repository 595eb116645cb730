# SPDX-License-Identifier: GPL-3.0-or-later
"""Time our filters beside liquid-dsp, GNU Radio's equalizer and padasip, on one core."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # read when NumPy loads

import argparse
import math
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

import machine
import numpy as np
import speed_report
from entrants import ENTRANTS, LONGEST, YARDSTICK, Entrant
from gnuradio.sparls.filters import ALGORITHMS
from gnuradio.sparls.study.report import Row, write_csv
from pages import DOCS, replace_section
from tqdm import tqdm
from workload import SIZES, make_workload

DENSE_SIZES = ((100, 100), (1024, 1024))
WORKLOAD_SAMPLES = 1 << 18
# CPU seconds of one timed run. Longer runs are steadier; shorter ones interleave more finely.
RUN_SECONDS = 0.15
# The fewest samples in a run, so that the slowest filter's residual still means something.
RUN_SAMPLES = 50


class Timed:
    """An entrant that has converged, and what has been measured of it."""

    def __init__(self, name: str, num_taps: int, num_paths: int) -> None:
        build = ENTRANTS[name]
        real = getattr(build.func, "real_only", False)
        build(make_workload(8, 1, 8, real=real)).run(8)  # loads its code, which is not its state
        workload = make_workload(num_taps, num_paths, WORKLOAD_SAMPLES, real=real)
        heap = machine.heap_bytes()
        self.entrant: Entrant = build(workload)
        settle = self.entrant.settle_per_tap * num_taps
        self.entrant.run(settle)
        samples, seconds = self.entrant.run(settle // 10 + RUN_SAMPLES)[:2]
        self.memory = machine.heap_bytes() - heap
        self.count = max(RUN_SAMPLES, int(RUN_SECONDS * samples / seconds))
        self.rates: list[float] = []
        self.energies = np.zeros(3)

    def run(self) -> None:
        samples, seconds, error, noise = self.entrant.run(self.count)
        self.rates.append(samples / seconds)
        self.count = max(RUN_SAMPLES, int(RUN_SECONDS * self.rates[-1]))
        self.energies += [np.sum(abs(v) ** 2, dtype=float) for v in (error, noise, error - noise)]


def measure(num_taps: int, num_paths: int, rounds: int, peak: float) -> list[Row]:
    """Let every entrant converge, then time them in turn, ``rounds`` times over."""
    field = {}
    for name in ENTRANTS:
        if num_taps <= LONGEST.get(name, math.inf):
            try:
                field[name] = Timed(name, num_taps, num_paths)
            except ImportError as error:
                if name == YARDSTICK:
                    raise
                tqdm.write(f"Left out {name}: {error}")
    for _ in range(rounds):
        for timed in field.values():
            timed.run()
    rows = []
    for name, timed in field.items():
        rate = statistics.median(timed.rates)
        ratios = np.divide(timed.rates, field[YARDSTICK].rates)
        error, noise, excess = timed.energies
        rows.append(
            {
                "num_taps": num_taps,
                "num_paths": num_paths,
                "filter": name,
                "samples_per_second": rate,
                "ratio": np.median(ratios),
                "lowest_ratio": ratios.min(),
                "highest_ratio": ratios.max(),
                "residual_db": 10 * np.log10(error / noise),
                "excess_db": 10 * np.log10(excess / noise),
                "memory_bytes": timed.memory,
                "share_of_peak": rate * timed.entrant.multiplications() / peak,
            }
        )
    return rows


def start_up_seconds(algorithm: str) -> float:
    """Wall time for a new process to filter its first sample and exit, once compiled."""
    program = (
        "import numpy; from gnuradio.sparls.filters import make_filter; x = numpy.ones(1, 'c8'); "
        f"make_filter({algorithm!r}, 100, input_power=1, noise_var=0.01).process(x, x)"
    )
    seconds = []
    for _ in range(3):
        started = time.perf_counter()
        subprocess.run([sys.executable, "-c", program], check=True)
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    lengths = [num_taps for num_taps, _ in SIZES]
    parser.add_argument("--taps", type=int, nargs="+", choices=lengths, default=lengths)
    parser.add_argument("--rounds", type=int, default=7, help="timed runs of each filter")
    parser.add_argument("--no-dense", action="store_true", help="leave out the dense channels")
    parser.add_argument("--out", type=Path, default=Path("out/speed"), help="folder for results")
    parser.add_argument("--write", action="store_true", help="put the ratios in docs/results.md")
    args = parser.parse_args()
    if args.rounds < 1:
        parser.error("--rounds must be at least 1")
    sizes = [size for size in SIZES + DENSE_SIZES * (not args.no_dense) if size[0] in args.taps]

    try:
        args.out.mkdir(parents=True, exist_ok=True)
        peak = machine.peak_rate()
        progress = tqdm(sizes, unit="channel")
        rows = [row for size in progress for row in measure(*size, args.rounds, peak)]
    except (ImportError, OSError) as error:
        sys.exit(f"speed.py: {error}")
    start_up = {cls.__name__: start_up_seconds(name) for name, cls in ALGORITHMS.items()}

    text = speed_report.summary(rows, start_up, peak, args.rounds)
    write_csv(args.out / "speed.csv", rows)
    (args.out / "speed.md").write_text(f"{text}\n", "utf-8")
    speed_report.draw(args.out / "speed.png", rows)
    print(f"\n{text}\n\nThe table and its plot are in {args.out}")
    if args.write:
        replace_section(DOCS / "results.md", "still", speed_report.ratios(rows, start_up))
        shutil.copy(args.out / "speed.png", DOCS / "images" / "speed.png")


if __name__ == "__main__":
    main()

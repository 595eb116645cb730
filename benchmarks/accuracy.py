# SPDX-License-Identifier: GPL-3.0-or-later
"""Measure ``AutoSparls`` away from the study's grid, and rewrite its tables in the results."""

import argparse
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import accuracy_cases as cases
import numpy as np
from gnuradio import sparls
from gnuradio.sparls.study.paper import DOPPLERS, NOISE_VARS
from gnuradio.sparls.study.trial import Cell
from pages import DOCS, replace_section

INPUTS = {"white": cases.white, "AR(1), pole 0.9": cases.autoregressive, "QPSK": cases.shaped_qpsk}
CHANNELS = (cases.sparse_taps, cases.fractional_taps, cases.dense_taps)
# (taps, paths, samples)
SIZES = (
    (16, 5, 6000),
    (100, 1, 6000),
    (100, 20, 6000),
    (400, 20, 12_000),
    (2000, 5, 40_000),
    (2000, 20, 40_000),
)


def seeds(count: int) -> list[cases.Rng]:
    return [np.random.default_rng(seed) for seed in range(count)]


def safety(recordings: Path | None) -> Iterator[str]:
    yield "| Input | 5 paths | 5 paths between samples | Dense |\n| --- | --- | --- | --- |"
    for name, source in INPUTS.items():
        worst = [
            max(
                cases.above_best_rls_db(cases.observe(rng, source(rng, 6000), taps(rng, 100), snr))
                for snr in (10, 30, 50)
                for rng in seeds(4)
            )
            for taps in CHANNELS
        ]
        yield f"| {name} | " + " | ".join(f"{value:+.2f}" for value in worst) + " |"
    if recordings:
        responses = np.load(recordings / "uwb/responses.npy")[::9]
        worst = max(
            cases.above_best_rls_db(cases.observe(rng, cases.white(rng, 12_000), taps))
            for rng, taps in zip(seeds(len(responses)), responses, strict=True)
        )
        yield (
            f"\nOn {len(responses)} measured indoor responses of 1,016 taps (semi-synthetic: white "
            f"input, 30 dB SNR, 12,000 samples) the worst is {worst:+.2f} dB."
        )


def behaviour() -> Iterator[str]:
    yield "| Test | Result |\n| --- | --- |"
    jumps = np.array([cases.after_jump(rng) for rng in seeds(50)])
    smooth = np.convolve(jumps.mean(axis=0), np.ones(16) / 16, "valid")
    yield (
        "| All 5 paths jump, 50 trials | Within 3 dB of the noise after "
        f"{np.flatnonzero(smooth > 2)[-1] + 16} samples; over samples 400 to 500 the worst trial "
        f"is {10 * np.log10(jumps[:, 400:500].mean(axis=1).max()):.1f} dB above it |"
    )
    waits = np.array([cases.come_and_go(rng) for rng in seeds(25)])
    for k, verb in enumerate(("appears | Found", "vanishes | Dropped")):
        yield (
            f"| One path {verb} in {np.median(waits[:, k]):.0f} samples; "
            f"{waits[:, k].max()} at worst, of {waits[:, k].size} |"
        )
    empty, change = np.transpose(
        [
            cases.unrelated(x(rng, 20_000), d(rng, 20_000))
            for x, d in product(INPUTS.values(), repeat=2)
            for rng in seeds(6)
        ]
    )
    yield (
        f"| d unrelated to x, each of the three inputs as either | No taps {empty.mean():.1%} of "
        f"the time; the error is within {np.abs(change).max():.2f} dB of d |"
    )
    rng = seeds(1)[0]
    x, d, taps, noise = cases.observe(rng, cases.white(rng, 6000), cases.sparse_taps(rng, 100))
    scaled = [
        cases.nmse_db(sparls.AutoSparls(100), cases.Case(x * a, d * b, taps * b / a, noise))
        for a, b in product((1e-4, 1, 1e4), repeat=2)
    ]
    yield f"| x and d scaled by 1e-4 to 1e4 | The NMSE moves by {np.ptp(scaled):.2f} dB |"
    grid = [Cell(100, 5, *model, 6000, 0) for model in product(NOISE_VARS, DOPPLERS)]
    costs = [
        cases.over_oracle_db(cell, 12) - cases.over_oracle_db(cell, 12, track_frequency=True)
        for cell in grid
    ]
    yield f"| `track_frequency` on the grid, 12 trials | Costs {np.mean(costs):.2f} dB on average |"


def sizes() -> Iterator[str]:
    yield "| Taps | Paths | Samples | Mean | Worst cell |\n| --- | --- | --- | --- | --- |"
    for taps, paths, samples in SIZES:
        gains = [
            cases.over_oracle_db(Cell(taps, paths, noise / taps, doppler, samples, 0), 8)
            for noise, doppler in product((0.01, 0.1, 1), (0, 1e-4, 1e-3, 1e-2))
        ]
        yield f"| {taps:,} | {paths} | {samples:,} | {np.mean(gains):+.1f} | {min(gains):+.1f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recordings", type=Path, help="a folder with uwb/")
    parser.add_argument("--write", action="store_true", help="put the tables in docs/results.md")
    options = parser.parse_args()
    for name, rows in (
        ("safety", safety(options.recordings)),
        ("behaviour", behaviour()),
        ("sizes", sizes()),
    ):
        text = "\n".join(rows)
        print(text, end="\n\n", flush=True)
        if options.write:
            replace_section(DOCS / "results.md", name, text)


if __name__ == "__main__":
    main()

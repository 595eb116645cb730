# SPDX-License-Identifier: GPL-3.0-or-later
"""``AutoSparls`` on the standard links: its speed, its accuracy and its paths. One core."""

import argparse
import time
from collections.abc import Iterator
from itertools import product

import accuracy_cases as cases
import machine
import numpy as np
from entrants import yardstick_rate
from gnuradio import sparls
from gnuradio.sparls.channels.links import LINKS, draw_link
from gnuradio.sparls.study.report import table
from hard_links import DOPPLER, HARD_LINKS, NUM_TAPS, draw_hard_link
from link_scores import best_rls_db, path_errors
from pages import DOCS, replace_section

SNRS = (15, 30)
TIMED_SAMPLES, ROUNDS = 2_000_000, 3
DENSE_TAPS = (100, 2048)


def speed(x: np.ndarray, d: np.ndarray, num_taps: int) -> tuple[float, float]:
    """A fresh filter's samples a second, and their ratio to the yardstick's, which takes turns."""
    error, rounds = np.ones_like(d), []
    for _ in range(ROUNDS):
        began = time.process_time()
        sparls.AutoSparls(num_taps).process(x, d, error)
        rate = len(d) / (time.process_time() - began)
        rounds.append((rate, rate / yardstick_rate(num_taps)))
    rate, ratio = np.median(rounds, axis=0)
    return rate, ratio


def both(values: np.ndarray | list[float], style: str) -> str:
    """A figure at each SNR."""
    return " / ".join(format(value, style) for value in values)


def speed_rows(seeds: range) -> Iterator[list[str]]:
    yield ["Link", "Taps", "Times liquid-dsp's LMS", "MS/s"]
    for name, link in LINKS.items():
        runs = [
            [speed(*draw_link(name, snr, seed, TIMED_SAMPLES)[:2], link.num_taps) for snr in SNRS]
            for seed in seeds[:3]
        ]
        rates, ratios = np.median(runs, axis=0).T
        yield [name, f"{link.num_taps:,}", both(ratios, ".1f"), both(rates / 1e6, ".1f")]


def accuracy_rows(seeds: range) -> Iterator[list[str]]:
    yield ["Link", "Error, dB", "Ahead of the oracle, dB", "Paths found", "False paths"]
    leads = []
    for name, link in LINKS.items():
        scores, misses, false_paths = np.zeros((2, len(SNRS))), [], 0
        for (k, snr), seed in product(enumerate(SNRS), seeds):
            run, f = draw_link(name, snr, seed), sparls.AutoSparls(link.num_taps)
            ours = run.score_db(f.process(run.x, run.d))
            scores[:, k] += np.array([ours, best_rls_db(run) - ours]) / len(seeds)
            if snr == max(SNRS):
                errors, false = path_errors(link, run.delays, f.paths)
                misses, false_paths = [*misses, *errors], false_paths + false
        leads += [scores[1]] * (link.doppler > 0)
        found = f"{np.sum(np.array(misses) <= 0.1)} of {len(misses)}"
        yield [name, both(scores[0], ".1f"), both(scores[1], ".1f"), found, str(false_paths)]
    yield ["The fading links' mean", "", both(np.mean(leads, axis=0), ".1f"), "", ""]


def hard_rows(seeds: range) -> Iterator[list[str]]:
    yield ["Channel", "Still: error, dB", "Fading: error, dB", "Times liquid-dsp's LMS"]
    for name in HARD_LINKS:
        row = [name]
        for doppler in (0, DOPPLER):
            runs = [[draw_hard_link(name, snr, seed, doppler) for snr in SNRS] for seed in seeds]
            scores = [
                [run.score_db(sparls.AutoSparls(NUM_TAPS).process(run.x, run.d)) for run in pair]
                for pair in runs
            ]
            row.append(both(np.mean(scores, axis=0), ".1f"))
        yield [*row, both([speed(run.x, run.d, NUM_TAPS)[1] for run in runs[0]], ".1f")]


def dense_rows(seeds: range) -> Iterator[list[str]]:
    yield ["Taps", "Times liquid-dsp's LMS", "Error above that of least squares, dB"]
    for num_taps in DENSE_TAPS:
        rng, scored = np.random.default_rng(seeds[0]), np.arange(16 * num_taps, 32 * num_taps)
        case = cases.observe(rng, cases.white(rng, TIMED_SAMPLES), cases.dense_taps(rng, num_taps))
        x, d = case.x.astype(np.complex64), case.d.astype(np.complex64)
        error = sparls.AutoSparls(num_taps).process(x[: scored[-1] + 1], d[: scored[-1] + 1])
        least_squares = 10 * np.log10(np.mean(1 + num_taps / (scored - num_taps)))
        above = cases.ratio_db(error[scored], case.noise[scored]) - least_squares
        yield [f"{num_taps:,}", f"{speed(x, d, num_taps)[1]:.1f}", f"{above:.2f}"]


SECTIONS = {
    "speed": speed_rows,
    "accuracy": accuracy_rows,
    "hard": hard_rows,
    "dense": dense_rows,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(SECTIONS), default=list(SECTIONS))
    parser.add_argument("--seeds", type=int, default=5, help="how many runs of each link")
    parser.add_argument("--write", action="store_true", help="put the tables in docs/results.md")
    args = parser.parse_args()
    if args.seeds < 1:
        parser.error("--seeds must be at least 1")
    for name in args.only:
        try:
            header, *body = SECTIONS[name](range(args.seeds))
        except ImportError as error:
            parser.exit(1, f"{parser.prog}: {error}\n")
        text = table(header, body) + f"\n\n{machine.describe()}." * (name == "speed")
        print(text, end="\n\n", flush=True)
        if args.write:
            replace_section(DOCS / "results.md", f"links-{name}", text)


if __name__ == "__main__":
    main()

# SPDX-License-Identifier: GPL-3.0-or-later
"""Symbol error rate against training length: sparls.equalizer beside GNU Radio's LMS equalisers.

QPSK passes 4 Rayleigh paths, the first and last 40 symbols apart, at 20 dB SNR. Unknown symbols
precede the training, and the 1,000 symbols after it are scored. All run in real flowgraphs.

For each training length, a stock equaliser's length, step, alignment and adaptation after training
are searched for the fewest errors on the very channels that are scored.
"""

import argparse
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pmt
from gnuradio import blocks, digital, gr, sparls
from matplotlib.figure import Figure
from pages import DOCS, replace_section
from scipy.linalg import convolution_matrix

SPREAD, PATHS, NOISE_VAR = 40, 4, 0.01
LEAD, SCORED, TAIL = 400, 1000, 700  # symbols
TRAININGS = (8, 16, 24, 32, 48, 96, 192, 384, 768, 1536, 3072)
POINTS = np.exp(1j * np.pi * (np.arange(4) / 2 + 0.25))
CONSTELLATION = digital.constellation_calcdist(POINTS, [], 4, 1).base()
OURS, LINEAR, FEEDBACK = "sparls.equalizer", "linear_equalizer", "decision_feedback_equalizer"

# What the search may choose from. The step is times the number of taps. An alignment is the share
# of the filter that precedes the strongest path, or the true channel's best delay (Wiener's).
CHOICES = (
    (1, 4, 12, 24, 48, 72, 96, 144, 192, 288, 384, 512),
    (0.025, 0.05, 0.1, 0.15, 0.22, 0.33, 0.5, 0.7, 1.0, 1.4),
    (0.0, 0.25, 0.5, "Wiener", 0.75, 0.95),
    (False, True),
)
# One tap on the strongest path is an optimum of its own, which a descent would miss.
SINGLE_TAPS = [(1, step, 0.0, False) for step in (0.025, 0.1)]


class Trial:
    """One channel, and a stream through it that serves every training length."""

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng(seed)
        delays = [0, SPREAD, *rng.choice(np.arange(1, SPREAD), PATHS - 2, replace=False)]
        self.taps = np.zeros(SPREAD + 1, complex)
        self.taps[delays] = rng.standard_normal(2 * PATHS).view(complex)
        self.taps /= np.linalg.norm(self.taps)
        self.strongest = int(np.abs(self.taps).argmax())
        size = LEAD + max(TRAININGS) + SCORED + TAIL
        self.sent = rng.choice(POINTS, size)
        noise = rng.standard_normal(2 * size).view(complex) * np.sqrt(NOISE_VAR / 2)
        self.received = np.convolve(self.sent, self.taps)[:size] + noise

    def training(self, length: int) -> list[complex]:
        return self.sent[LEAD : LEAD + length].tolist()

    def errors(self, block: object, length: int, delay: int) -> int:
        """Run ``block`` with its tag ``delay`` samples after the training's first path."""
        tag = gr.python_to_tag((LEAD + delay, pmt.intern("start"), pmt.PMT_T, pmt.PMT_F))
        samples = self.received[: LEAD + length + SCORED + TAIL].tolist()
        flowgraph, sink = gr.top_block(), blocks.vector_sink_c()
        flowgraph.connect(blocks.vector_source_c(samples, tags=[tag]), block, sink)
        flowgraph.run()
        got = np.array(sink.data()[LEAD + delay + length :][:SCORED])
        sent = self.sent[LEAD + length :][:SCORED]
        return SCORED - np.count_nonzero((got.real * sent.real > 0) & (got.imag * sent.imag > 0))


@cache
def wiener_delay(trial: Trial, num_taps: int) -> int:
    h = convolution_matrix(trial.taps, num_taps)
    filters = np.linalg.solve(h.conj().T @ h + NOISE_VAR * np.eye(num_taps), h.conj().T)
    return int(np.einsum("ij,ji->i", h, filters).real.argmax())


def our_errors(trial: Trial, length: int) -> int:
    block = sparls.equalizer(48, 1, CONSTELLATION, True, trial.training(length), "start")
    return trial.errors(block, length, trial.strongest)


def stock_errors(trial: Trial, length: int, name: str, setting: tuple) -> int:
    num_taps, step, alignment, adapt = setting
    sizes = (num_taps,) if name == LINEAR else (num_taps, SPREAD)
    lms = digital.adaptive_algorithm_lms(CONSTELLATION, step / sum(sizes)).base()
    block = getattr(digital, name)(*sizes, 1, lms, adapt, trial.training(length), "start")
    if alignment == "Wiener":
        return trial.errors(block, length, wiener_delay(trial, num_taps))
    return trial.errors(block, length, trial.strongest + int(alignment * num_taps))


def tune(trials: list[Trial], length: int, name: str, start: tuple) -> tuple[float, tuple]:
    """Descend from ``start`` until no neighbouring setting is better."""

    @cache
    def rate(setting: tuple) -> float:
        return np.mean([stock_errors(trial, length, name, setting) for trial in trials]) / SCORED

    best, previous = start, None
    while best != previous:
        previous = best
        for axis, choices in enumerate(CHOICES):
            at = choices.index(best[axis])
            near = choices[max(at - 1, 0) : at + 2]
            best = min(best, *((*best[:axis], c, *best[axis + 1 :]) for c in near), key=rate)
    best = min(best, *SINGLE_TAPS, key=rate)
    return rate(best), best


def table(rates: dict[str, dict[int, float]], settings: dict[int, tuple]) -> str:
    lines = [
        f"| Training symbols | `{OURS}` | `{LINEAR}` | Its best taps, step | "
        f"Ours matches it with | `{FEEDBACK}` |",
        "| --- " * 6 + "|",
    ]
    for length, (num_taps, step, *_) in sorted(settings.items()):
        enough = [n for n, rate in rates[OURS].items() if rate <= rates[LINEAR][length]]
        ours, linear, feedback = (f"{rates[name][length]:.2g}" for name in rates)
        lines.append(
            f"| {length} | {ours} | {linear} | {num_taps}, {step / num_taps:.2g} | "
            f"{min(enough, default='never')} | {feedback} |"
        )
    return "\n".join(lines)


def draw(rates: dict[str, dict[int, float]], channels: int, path: Path) -> None:
    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    axes = figure.subplots()
    one_error = 1 / (channels * SCORED)
    for (name, curve), marker in zip(rates.items(), "os^", strict=True):
        label = name if name == OURS else f"digital.{name}, LMS at its best"
        axes.plot(list(curve), list(curve.values()), marker=marker, label=label, clip_on=False)
    axes.set_xscale("log")
    axes.set_yscale("symlog", linthresh=one_error, linscale=0.5)
    axes.set_xticks(TRAININGS, map(str, TRAININGS))
    decades = 10.0 ** np.arange(np.ceil(np.log10(one_error)), 1)
    axes.set_yticks([0, *decades])
    axes.minorticks_off()
    axes.set(xlabel="training symbols", ylabel="symbol error rate", ylim=(0, 1))
    axes.set_title(f"QPSK, 4 paths over 40 symbols, 20 dB SNR, {channels} channels")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1000, help="of the first channel")
    parser.add_argument("--update-docs", action="store_true", help="rewrite docs/results.md")
    args = parser.parse_args()
    if args.channels < 1 or args.seed < 0:
        parser.error("--channels must be 1 or more, and --seed 0 or more")
    warnings.simplefilter("ignore", RuntimeWarning)  # the shortest trainings are meant to fail
    trials = [Trial(args.seed + k) for k in range(args.channels)]

    rates: dict[str, dict[int, float]] = {OURS: {}, LINEAR: {}, FEEDBACK: {}}
    best = {LINEAR: (288, 0.7, "Wiener", False), FEEDBACK: (192, 0.5, "Wiener", True)}
    settings = {}
    for length in reversed(TRAININGS):  # each search starts from the last one's result
        rates[OURS][length] = np.mean([our_errors(trial, length) for trial in trials]) / SCORED
        for name in best:
            rates[name][length], best[name] = tune(trials, length, name, best[name])
        settings[length] = best[LINEAR]
        print(length, *(f"{name} {rates[name][length]:.2g}" for name in rates), *best.values())
    print(table(rates, settings))
    picture = (DOCS / "images" if args.update_docs else Path("out")) / "equalizer.png"
    draw(rates, args.channels, picture)
    print(f"drew {picture}")
    if args.update_docs:
        replace_section(DOCS / "results.md", "error rates", table(rates, settings))


if __name__ == "__main__":
    main()

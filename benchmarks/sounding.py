# SPDX-License-Identifier: GPL-3.0-or-later
"""How well the sounders do in a flowgraph: two antennas, a carrier offset, and two real radios."""

import argparse
from pathlib import Path

import numpy as np
from gnuradio import blocks, gr, sparls
from gnuradio.sparls.filters import AdaptiveFilter
from pages import DOCS, replace_section

TAPS, PATHS, SAMPLES, NOISE_VAR = 100, 4, 40_000, 1e-3
CORRELATION = 0.7
OFFSETS, LONGEST_DELAY = (0, 1e-4, -1e-3, 1e-2), 4000
USRP_TAPS, USRP_RATE = 32, 1e6


def gaussian(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.standard_normal(2 * count).view(complex) / np.sqrt(2)


def power(values: np.ndarray) -> float:
    """Of the second half."""
    return float(np.mean(np.abs(values[len(values) // 2 :]) ** 2))


def propagate(rng: np.random.Generator, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A static channel for each row of x. Return the taps, and a sum of power 1 plus the noise."""
    taps = np.zeros((len(x), TAPS), complex)
    for row in taps:
        row[rng.choice(TAPS, PATHS, replace=False)] = gaussian(rng, PATHS)
    d = sum(np.convolve(signal, row)[:SAMPLES] for signal, row in zip(x, taps, strict=True))
    return taps / d.std(), d / d.std() + np.sqrt(NOISE_VAR) * gaussian(rng, SAMPLES)


def feed(flowgraph: gr.top_block, streams: list[np.ndarray], *chain: gr.sync_block) -> None:
    for port, samples in enumerate(streams):
        flowgraph.connect(blocks.vector_source_c(samples.tolist()), *((b, port) for b in chain))


def taps_over_time(f: AdaptiveFilter, streams: list[np.ndarray]) -> np.ndarray:
    flowgraph, block = gr.top_block(), sparls.estimator(f, decimation=500)
    sinks = [blocks.vector_sink_c(size) for size in (1, 1, f.taps.size)]
    feed(flowgraph, streams, block)
    for port, sink in enumerate(sinks):
        flowgraph.connect((block, port), sink)
    flowgraph.run()
    return np.reshape(sinks[2].data(), (-1, *f.taps.shape))


def sound(num_taps: int, x: np.ndarray, d: np.ndarray) -> tuple[float, float]:
    """The live sounder's error power and carrier offset."""
    f = sparls.AutoSparls(num_taps, track_frequency=True)
    flowgraph, error = gr.top_block(), blocks.vector_sink_c()
    block = sparls.estimator(f, reset_tag="bulk_delay")
    feed(flowgraph, [x, d], sparls.aligner(num_taps), block)
    flowgraph.connect(block, error)
    flowgraph.run()
    return power(np.array(error.data())), f.frequency_offset


def antennas(trials: int) -> str:
    misses, total = np.zeros(2), 0.0
    for seed in range(trials):
        rng = np.random.default_rng(seed)
        first, other = gaussian(rng, SAMPLES), gaussian(rng, SAMPLES)
        x = np.array([first, CORRELATION * first + np.sqrt(1 - CORRELATION**2) * other])
        true, d = propagate(rng, x)
        filters = (
            sparls.AutoSparls(TAPS, num_inputs=2),
            sparls.Rls(TAPS, forgetting=0.999, num_inputs=2),
        )
        misses += [power(taps_over_time(f, [*x, d]) - true) for f in filters]
        total += np.mean(np.abs(true) ** 2)
    auto, rls = 10 * np.log10(misses / total)
    return (
        f"**Two antennas**, whose signals are correlated by {CORRELATION}: the NMSE is "
        f"{auto:.1f} dB with `AutoSparls`, and {rls:.1f} dB with `Rls` at forgetting 0.999."
    )


def carrier(trials: int) -> str:
    lines = [
        f"**The live sounder**, with {2 * TAPS} taps and a random delay of up to "
        f"{LONGEST_DELAY:,} samples either way. The worst trial of each row:\n",
        "| Offset (cycles a sample) | Error above the noise (dB) | Error of `frequency_offset` |",
        "| ---: | ---: | ---: |",
    ]
    for offset in OFFSETS:
        results = []
        for seed in range(trials):
            rng = np.random.default_rng(seed)
            x = gaussian(rng, SAMPLES)
            d = propagate(rng, x[None])[1] * np.exp(2j * np.pi * offset * np.arange(SAMPLES))
            delay = rng.integers(-LONGEST_DELAY, LONGEST_DELAY)
            error, found = sound(2 * TAPS, x[max(delay, 0) :], d[max(-delay, 0) :])
            results.append((10 * np.log10(error / NOISE_VAR), abs(found - offset)))
        excess, miss = np.max(results, axis=0)
        lines.append(f"| {offset:g} | {excess:.2f} | {miss:.0e} |")
    return "\n".join(lines)


def radios(folder: Path) -> str:
    x, d = (np.fromfile(folder / f"{name}.cf32", np.complex64) for name in ("tx", "rx"))
    error, offset = sound(USRP_TAPS, x, d)
    return (
        f"**Two real USRPs**, QPSK at 1 MS/s (ppfenninger/PoWCLab1 on GitHub, MIT licence): with "
        f"{USRP_TAPS} taps the live sounder leaves {10 * np.log10(error / power(d)):.1f} dB of the "
        f"received power, and finds an offset of {offset * USRP_RATE:.1f} Hz."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--usrp", type=Path, help="the folder with that recording's tx and rx.cf32")
    parser.add_argument("--update-docs", action="store_true", help="rewrite docs/sounding.md")
    args = parser.parse_args()
    setting = (
        f"Each simulated link has {PATHS} static paths in {TAPS} taps, with white input at "
        f"{-10 * np.log10(NOISE_VAR):.0f} dB SNR: {args.trials} trials of {SAMPLES:,} samples."
    )
    real = [radios(args.usrp)] if args.usrp else []
    text = "\n\n".join([setting, antennas(args.trials), carrier(args.trials), *real])
    print(text)
    if args.update_docs:
        replace_section(DOCS / "sounding.md", "sounding", text)


if __name__ == "__main__":
    main()

# SPDX-License-Identifier: GPL-3.0-or-later
"""sparls.equalizer in the place of digital.linear_equalizer, in GNU Radio's own flowgraphs.

The settings are those of the PSK tutorial (mpsk_stage6.grc) and of the two examples in
gr-digital/examples/equalizers. Both blocks get the same length, samples a symbol and samples.
"""

import argparse
from typing import Any, NamedTuple

import numpy as np
from gnuradio import blocks, channels, digital, filter, gr, sparls
from pages import DOCS, replace_section

SPS, ROLL_OFF, LOOP_BANDWIDTH = 4, 0.35, 6.28 / 100
TRAINING, DATA = 128, 416  # symbols in a frame of the examples
QPSK = digital.constellation_qpsk().base()
UNIT_QPSK = digital.constellation_calcdist(
    np.exp(0.5j * np.pi * np.arange(0.5, 4)), [], 4, 1
).base()
TUTORIAL = [1, 0.25 - 0.25j, 0.5 + 0.1j, -0.3 + 0.2j]
COMPARE = [1 + 1j, 0, 0, 0, 0.63 - 0.22j, -0.1 + 0.07j]
VERSUS = [2, -0.46 - 0.16j, 0.19 + 0.02j, 0.06, *[0] * 8, 0.17 - 0.5j, 0.42 + 0.04j, -0.14 + 0.03j]
SETTLING = 3000  # symbols that are not scored: the stock block needs them
PIECE = 500  # symbols that are lined up together, so that a slip costs no more than these


class Case(NamedTuple):
    flowgraph: str
    trained: bool
    noise_voltage: float
    frequency_offset: float = 0.0
    epsilon: float = 1.0


CASES = [
    *(Case("mpsk_stage6", False, noise) for noise in (0.0001, 0.5, 0.7, 1.0)),
    Case("mpsk_stage6", False, 0.5, 0.002, 1.0005),
    *(
        Case("linear_equalizer_compare", trained, noise)
        for trained in (True, False)
        for noise in (0.0, 2.0)
    ),
    *(Case("le_vs_dfe", True, noise) for noise in (0.316, 2.0)),
]


def through(samples: Any, *chain: Any, tags: Any = ()) -> Any:
    """Run samples through blocks, and return the sink."""
    flowgraph, sink = gr.top_block(), blocks.vector_sink_c()
    flowgraph.connect(blocks.vector_source_c(samples, tags=list(tags)), *chain, sink)
    flowgraph.run()
    return sink


def shaped(symbols: np.ndarray) -> np.ndarray:
    """Root-raised-cosine pulses, at the level of the Constellation Modulator, with no delay."""
    pulse = filter.firdes.root_raised_cosine(SPS, SPS, 1, ROLL_OFF, 11 * SPS + 1)
    return np.convolve(np.kron(symbols, np.eye(SPS)[0]), pulse, "same")


def channel(case: Case, taps: list, seed: int) -> Any:
    return channels.channel_model(
        case.noise_voltage, case.frequency_offset, case.epsilon, taps, seed + 1
    )


def error_rate(output: np.ndarray, sent: np.ndarray, differential: bool) -> float:
    """After the settling time, at the delay that suits each piece best."""
    got, sent = (np.exp(0.5j * np.pi * (np.angle(z) // (np.pi / 2))) for z in (output, sent))
    if differential:
        got, sent = (z[1:] * z[:-1].conj() for z in (got, sent))
    rates = []
    for start in range(SETTLING, min(len(got), len(sent)) - 2 * PIECE, PIECE):
        windows = np.lib.stride_tricks.sliding_window_view(
            sent[start - PIECE :][: 3 * PIECE], PIECE
        )
        rates.append(np.mean(np.abs(windows - got[start:][:PIECE]) > 0.5, axis=1).min())
    return float(np.mean(rates))


def tutorial(case: Case, count: int, seed: int) -> tuple[float, float]:
    """Timing recovery, the equaliser with CMA, a Costas loop, and differential decoding."""
    sent = np.random.default_rng(seed).choice(UNIT_QPSK.points(), count)
    matched = filter.firdes.root_raised_cosine(32, 32, 1 / SPS, ROLL_OFF, 11 * SPS * 32)
    timing = digital.pfb_clock_sync_ccf(SPS, LOOP_BANDWIDTH, matched, 32, 16, 1.5, 2)
    received = through(shaped(sent), channel(case, TUTORIAL, seed), timing).data()

    def rate(block: Any) -> float:
        output = through(received, block, digital.costas_loop_cc(LOOP_BANDWIDTH, 4)).data()
        return error_rate(np.array(output), sent, differential=True)

    cma = digital.adaptive_algorithm_cma(UNIT_QPSK, 1e-4, 4).base()
    settings = True, [], "corr_est"
    ours = sparls.equalizer(15, 2, UNIT_QPSK, *settings)
    return rate(ours), rate(digital.linear_equalizer(15, 2, cma, *settings))


def example(case: Case, count: int, seed: int) -> tuple[float, float]:
    """Frames, a correlator, and the equaliser with LMS, with no matched filter before it."""
    taps, num_taps = (VERSUS, 16) if case.flowgraph == "le_vs_dfe" else (COMPARE, 64)
    frames = np.random.default_rng(seed).choice(
        QPSK.points(), (count // (TRAINING + DATA), TRAINING + DATA)
    )
    training = frames[:, :TRAINING] = frames[0, :TRAINING].copy()
    sent = frames.ravel()
    # The tag falls some samples after the first path, as the examples' mark delay puts it.
    correlator = digital.corr_est_cc(shaped(training), SPS, 12, 0.7 * abs(taps[0]) ** 2)
    received = through(shaped(np.pad(sent, (50, 0))), channel(case, taps, seed), correlator)

    def rate(block: Any) -> float:
        output = through(received.data(), block, tags=received.tags()).data()
        return error_rate(np.array(output), sent, differential=not case.trained)

    lms = digital.adaptive_algorithm_lms(QPSK, 1e-3).base()
    settings = (True, training, "corr_est") if case.trained else (True, [], "")
    ours = sparls.equalizer(num_taps, SPS, QPSK, *settings)
    return rate(ours), rate(digital.linear_equalizer(num_taps, SPS, lms, *settings))


def error_rates(case: Case, count: int, seed: int) -> tuple[float, float]:
    """Ours and the stock block's."""
    return (tutorial if case.flowgraph == "mpsk_stage6" else example)(case, count, seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--symbols", type=int, default=30_000)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--update-docs", action="store_true", help="rewrite docs/results.md")
    args = parser.parse_args()
    if args.symbols < 2 * SETTLING or args.seeds < 1:
        parser.error(f"--symbols must be {2 * SETTLING} or more, and --seeds 1 or more")
    lines = ["| Flowgraph | Mode | Noise voltage | Ours | Stock |", "| --- " * 5 + "|"]
    print(*lines, sep="\n")
    for case in CASES:
        ours, stock = np.mean(
            [error_rates(case, args.symbols, s) for s in range(args.seeds)], axis=0
        )
        mode = ("trained" if case.trained else "blind") + ", offsets" * bool(case.frequency_offset)
        lines.append(
            f"| `{case.flowgraph}` | {mode} | {case.noise_voltage:g} | {ours:.2g} | {stock:.2g} |"
        )
        print(lines[-1], flush=True)
    if args.update_docs:
        replace_section(DOCS / "results.md", "stock flowgraphs", "\n".join(lines))


if __name__ == "__main__":
    main()

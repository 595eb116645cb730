# SPDX-License-Identifier: GPL-3.0-or-later
"""Remove a radio's own transmission and its echoes, and recover a signal 40 dB below them."""

import argparse

import numpy as np
from gnuradio import blocks, gr, sparls
from gnuradio.sparls.filters import AdaptiveFilter
from scipy import signal

NUM_TAPS, NUM_PATHS = 500, 8
# Powers relative to the interference.
WEAK_POWER, NOISE_POWER = 1e-4, 1e-5
SAMPLES = 60_000
WEAK_SIGNALS = ("qpsk", "narrow", "tone")


def simulate(seed: int, kind: str) -> tuple[np.ndarray, ...]:
    """Return what was sent, and what is received of it, of the weak signal and of the noise."""
    rng = np.random.default_rng(seed)
    sent, noise = rng.standard_normal((2, 2 * SAMPLES)).view(complex) / np.sqrt(2)
    gains_db = np.append(0, rng.uniform(-40, -6, NUM_PATHS - 1))  # the leak, then its echoes
    taps = np.zeros(NUM_TAPS, complex)
    delays = np.sort(rng.choice(NUM_TAPS, NUM_PATHS, replace=False))
    taps[delays] = 10 ** (gains_db / 20) * np.exp(2j * np.pi * rng.random(NUM_PATHS))
    interference = signal.fftconvolve(sent, taps / np.linalg.norm(taps))[:SAMPLES]
    symbols = 1j ** rng.integers(4, size=SAMPLES)
    weak = {
        "qpsk": symbols,
        "narrow": symbols.repeat(8)[:SAMPLES],
        "tone": np.exp(2j * np.pi * 0.03 * np.arange(SAMPLES)),
    }[kind]
    return sent, interference, weak * np.sqrt(WEAK_POWER), noise * np.sqrt(NOISE_POWER)


def cancel(sent: np.ndarray, received: np.ndarray, f: AdaptiveFilter) -> np.ndarray:
    """Return what is left of ``received`` once everything that ``sent`` explains is gone."""
    canceller = sparls.estimator(f, taps_interval=0)
    sink = blocks.vector_sink_c()
    flowgraph = gr.top_block()
    flowgraph.connect(blocks.vector_source_c(sent), (canceller, 0))
    flowgraph.connect(blocks.vector_source_c(received), (canceller, 1))
    flowgraph.connect(canceller, sink)
    flowgraph.run()
    return np.array(sink.data())


def snr_db(stream: np.ndarray, weak: np.ndarray) -> float:
    """The weak signal's power over that of all else in the stream, on the second half."""
    half = len(weak) // 2
    return float(
        20 * np.log10(np.linalg.norm(weak[half:]) / np.linalg.norm((stream - weak)[half:]))
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--weak", choices=WEAK_SIGNALS, default="qpsk", help="the wanted signal")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if args.seed < 0:
        parser.error("--seed must be 0 or more")
    sent, interference, weak, noise = simulate(args.seed, args.weak)
    received = interference + weak + noise
    cleaned = cancel(sent, received, sparls.AutoSparls(NUM_TAPS))
    print(f"SNR as received:          {snr_db(received, weak):6.2f} dB")
    print(f"SNR after cancellation:   {snr_db(cleaned, weak):6.2f} dB")
    print(f"SNR with no interference: {snr_db(weak + noise, weak):6.2f} dB")

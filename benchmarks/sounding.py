# SPDX-License-Identifier: GPL-3.0-or-later
"""The channel sounder in a flowgraph: a long run, recovery, speed, and two real radios."""

import argparse
import resource
import statistics
import time
from pathlib import Path

import numpy as np
from gnuradio import blocks, gr, pdu, sparls
from gnuradio.sparls.channels import LINKS, draw_link
from machine import describe
from pages import DOCS, replace_section
from pmt import PMT_T, intern
from scipy import fft

NOISE, DELAY, OFFSET, PPM, DC = 1e-3, 4000, 0.01, 50, 0.1 - 0.05j
PERIOD = 2_000_000  # of x. The drift and the carrier both come to whole numbers in it.
PATHS, TAPS = {20.3: 0.8, 31.7: 0.5j, 58.2: -0.3 + 0.1j}, 96
WIDEBAND = ["LTE EVA 70 Hz", "LTE ETU 300 Hz", "hilly terrain", "TV Brazil A"]
SIZE, FRAME = gr.sizeof_gr_complex, 1000


def gaussian(seed: int, count: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal(2 * count).view(complex) / np.sqrt(2)


def db(ratio: float) -> float:
    return float(10 * np.log10(ratio))


def free_running(clean: np.ndarray, seed: int) -> np.ndarray:
    """One period of a signal, as a receiver with its own clock and carrier has it."""
    count, half = round(len(clean) * (1 + PPM * 1e-6)), len(clean) // 2
    spectrum = fft.fft(np.roll(clean, DELAY)) * count / len(clean)
    d = fft.ifft(np.insert(spectrum, half, np.zeros(count - len(clean))))
    d = d * np.exp(2j * np.pi * OFFSET * np.arange(count))
    return d + DC + np.sqrt(NOISE) * gaussian(seed + 1000, count)


def still_link(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Noise in 62% of the band, and what three paths make of it."""
    f = fft.fftfreq(count)
    spectrum = fft.fft(gaussian(seed, count)) * (np.abs(f) < 0.31) / np.sqrt(0.62)
    response = sum(gain * np.exp(-2j * np.pi * f * delay) for delay, gain in PATHS.items())
    return fft.ifft(spectrum), fft.ifft(spectrum * response)


def connect(block: gr.basic_block, x: np.ndarray, d: np.ndarray, count: int, frame: int = FRAME):
    """A flowgraph that loops x and d, with a subscriber; and a sink of the error's energies."""
    flowgraph, sink = gr.top_block(), blocks.vector_sink_f()
    x, d = (blocks.vector_source_c(samples.tolist(), True) for samples in (x, d))
    flowgraph.connect(x, (block, 0))
    flowgraph.connect(d, blocks.head(SIZE, count), (block, 1))
    flowgraph.connect(block, blocks.complex_to_mag_squared(), blocks.integrate_ff(frame), sink)
    flowgraph.msg_connect(block, "taps", pdu.pdu_filter(intern("none"), PMT_T), "pdus")
    return flowgraph, sink


def error_powers(block: gr.basic_block, x: np.ndarray, d: np.ndarray) -> np.ndarray:
    flowgraph, sink = connect(block, x, d, len(d))
    flowgraph.run()
    return np.array(sink.data()) / FRAME


def long_run(args: argparse.Namespace) -> str:
    x, clean = still_link(PERIOD, 0)
    block, count, frame = sparls.sounder(TAPS), int(args.samples), 100_000
    flowgraph, sink = connect(block, x, free_running(clean, 0), count, frame)
    memory = []
    flowgraph.start()
    for share in (0.1, 1):
        while len(sink.data()) < share * (count // frame) and not block.failure:
            time.sleep(0.05)
        memory.append(int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize())
    flowgraph.wait()
    excess = np.array(sink.data()[1:]) / frame / NOISE
    return (
        f"Over {count:,} samples the residual is {db(excess.mean()):.2f} dB above the noise, and "
        f"{db(excess.max()):.2f} dB in the worst 100,000 after the first. Memory grows by "
        f"{(memory[1] - memory[0]) / 2**20:.1f} MiB after the first tenth."
    )


def recovery(args: argparse.Namespace) -> str:
    events = {
        "640 samples lost": lambda d: d[640:],
        "5,000 lost": lambda d: d[5000:],
        "Gain -6 dB": lambda d: d / 2,
        "Gain +6 dB": lambda d: d * 2,
    }
    worst = dict.fromkeys(events, 0)
    for seed in range(args.trials):
        x, clean = still_link(200_000, seed)
        d, at = free_running(clean, seed), 100_000 + 1000 * (7 * seed % 17)
        for name, change in events.items():
            changed = np.concatenate([d[:at], change(d[at : at + 50_000])])
            floor = NOISE * np.mean(np.abs(change(np.ones(6000))) ** 2)
            powers = error_powers(sparls.sounder(TAPS), x, changed)[at // FRAME :]
            late = np.flatnonzero(powers > 2 * floor).max(initial=-1) + 1
            worst[name] = max(worst[name], FRAME * late)
    return "\n".join(
        [
            f"| Event | {' | '.join(events)} |",
            "| --- |" + " ---: |" * len(events),
            f"| Samples, worst of {args.trials} | {' | '.join(f'{n:,}' for n in worst.values())} |",
        ]
    )


def speed(args: argparse.Namespace) -> str:
    lines = [
        "| Link | Estimator, MS/s | Sounder | Free-running | Its residual, dB | Its drift, ppm |",
        "| --- |" + " ---: |" * 5,
    ]
    for name in WIDEBAND:
        taps, rounds = LINKS[name].num_taps, []
        for seed in range(args.rounds):  # the first search for paths costs more on some draws
            link = draw_link(name, 30, seed, PERIOD)
            streams = link.d, link.d, free_running(link.clean, seed)
            rates, sounders = [], (sparls.sounder(taps), sparls.sounder(taps))
            for block, d in zip(
                (sparls.estimator(sparls.AutoSparls(taps)), *sounders), streams, strict=True
            ):
                flowgraph, sink = connect(block, link.x, d, PERIOD)
                began = args.clock()
                flowgraph.run()
                rates.append(PERIOD / (args.clock() - began) / 1e6)
            rounds.append([rates[0], rates[1] / rates[0], rates[2] / rates[0]])
        bare, plain, free = map(statistics.median, zip(*rounds, strict=True))
        least = min(shares[1] for shares in rounds)
        excess = db(np.mean(sink.data()[PERIOD // FRAME // 2 :]) / FRAME / NOISE)
        ppm = sounders[1].status()["clock_ppm"]
        speeds = f"{bare:.1f} | {plain:.2f} ({least:.2f}) | {free:.2f}"
        lines.append(f"| {name} | {speeds} | {excess:.2f} | {ppm:.1f} |")
    return "\n".join([*lines, f"\n{describe()}."])


def radios(args: argparse.Namespace) -> str:
    x, d = (np.fromfile(args.usrp / f"{name}.cf32", np.complex64) for name in ("tx", "rx"))
    block, d = sparls.sounder(256), d[: len(x)]
    powers = error_powers(block, x, d)
    residual = powers[len(powers) // 2 :].mean() / np.mean(np.abs(d[len(d) // 2 :]) ** 2)
    return (
        f"With 256 taps the residual on the second half is {db(residual):.1f} dB, and the offset "
        f"is {block.status()['frequency_offset'] * 1e6:.1f} Hz."
    )


def main() -> None:
    parts = {"long": long_run, "recovery": recovery, "speed": speed, "usrp": radios}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--samples", type=float, default=1e8, help="of the long run")
    parser.add_argument("--trials", type=int, default=10, help="of each event")
    parser.add_argument("--rounds", type=int, default=5, help="draws of each link")
    parser.add_argument("--usrp", type=Path, help="the folder with that recording's tx and rx.cf32")
    parser.add_argument(
        "--cpu", action="store_true", help="count processor time, on a busy machine"
    )
    parser.add_argument("--write", action="store_true", help="put the figures in docs/results.md")
    args = parser.parse_args()
    args.clock = time.process_time if args.cpu else time.perf_counter
    for name in args.only:
        if name != "usrp" or args.usrp:
            print(text := parts[name](args), end="\n\n", flush=True)
            if args.write:
                replace_section(DOCS / "results.md", f"sounder-{name}", text)


if __name__ == "__main__":
    main()

# SPDX-License-Identifier: GPL-3.0-or-later
"""Time and peak memory of `sparls estimate` on short and long recordings, and its accuracy.

python benchmarks/captures.py stream [MILLIONS ...]    # needs 12 bytes of disk a sample
python benchmarks/captures.py sweep [CASES]
python benchmarks/captures.py recordings FOLDER
python benchmarks/captures.py example                  # renews the walk-through in the docs
"""

import argparse
import json
import multiprocessing
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
from gnuradio import sparls
from machine import describe
from pages import DOCS, replace_section
from scipy import fft

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from synthetic_captures import Scene, noise, paths_are_true, random_scene

PAGE = DOCS / "captures.md"
COMMAND = [sys.executable, "-c", "from gnuradio.sparls.cli import main; raise SystemExit(main())"]
# REF, RX and the rate; the window and offset given to least squares; the residual to reach.
RECORDINGS = {
    "amplifier": ("tx.cf32", "rx.cf32", 800e6, (-8, 32), 0, -26.5),
    "usrp-qpsk": ("tx.cf32", "rx.cf32", 1e6, (-16, 32), 70.8, -16),
    "speaker-mic": ("test_lpb.wav", "test_mic.wav", 16e3, (2545, 2048), 0, -25),
}
SCENE = Scene(delay=12_345, snr_db=20, offset=0.0123, ppm=20, dc=0.1, band=0.8)
# REF repeats after PERIOD samples, so RX can be looked up in a table with FINE points a sample.
PERIOD, FINE = 1 << 20, 16
LEVEL = 20  # The RMS of the 8-bit samples.


def write_pair(folder: Path, length: int) -> None:
    """Write REF and RX of `SCENE` as cs8, a piece at a time."""
    rng = np.random.default_rng(0)
    ref = np.round(LEVEL * noise(rng, PERIOD, SCENE.band)) / LEVEL  # The file is what is sent.
    heard = sum(gain * np.roll(ref, SCENE.delay + lag) for lag, gain in SCENE.paths.items())
    lines = fft.fft(heard / np.std(heard)).astype(np.complex64)
    table = FINE * fft.ifft(np.insert(lines, PERIOD // 2, np.zeros((FINE - 1) * PERIOD, "c8")))

    def octets(values: np.ndarray) -> bytes:
        return np.rint(LEVEL * values.astype(np.complex64).view(np.float32)).astype("i1").tobytes()

    with open(folder / "ref.cs8", "wb") as sent, open(folder / "rx.cs8", "wb") as received:
        for start in range(0, length, PERIOD):
            times = np.arange(start, min(start + PERIOD, length))
            place = FINE * times / (1 + 1e-6 * SCENE.ppm)
            whole = place.astype(np.int64)
            left, right = table.take(whole % len(table)), table.take((whole + 1) % len(table))
            rx = (left + (place - whole) * (right - left)) * np.exp(
                2j * np.pi * SCENE.offset * times
            )
            added = rng.standard_normal(2 * len(times), np.float32).view(np.complex64)
            sent.write(octets(ref[: len(times)]))
            received.write(octets(rx + added * 10 ** (-SCENE.snr_db / 20) / 2**0.5 + SCENE.dc))


def measure(length: int) -> tuple[float, float, float, dict]:
    """Return the command's wall and processor seconds, its peak megabytes and its summary."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        # A child inherits its parent's peak memory, so this process must stay small.
        writer = multiprocessing.Process(target=write_pair, args=(folder, length))
        writer.start()
        writer.join()
        files = [f"{folder}/ref.cs8", f"{folder}/rx.cs8", "--out", f"{folder}/out"]
        quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
        start = time.perf_counter()
        command = [*COMMAND, "estimate", *files]
        _, status, usage = os.wait4(
            os.posix_spawn(command[0], command, os.environ, file_actions=quiet), 0
        )
        wall = time.perf_counter() - start
        if status:
            sys.exit("sparls estimate failed")
        summary = json.loads((folder / "out" / "summary.json").read_text())
    return wall, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, summary


def stream(millions: list[str]) -> tuple[list[str], bool]:
    measure(100_000)  # Compiles the filter, if that is still to do.
    lines = ["| Samples | Wall time | Processor time | Peak memory | Residual | Drift found |"]
    lines.append("| --- | --- | --- | --- | --- | --- |")
    rows = []
    for size in map(int, millions or [20, 200]):
        wall, used, memory, summary = measure(size * 10**6)
        rows.append((used / size, memory, summary["residual_db"]))
        lines.append(
            f"| {size} million | {wall:.0f} s | {used:.0f} s | {memory:.0f} MB "
            f"| {summary['residual_db']:.1f} dB | {summary['clock_ppm']:.2f} ppm |"
        )
    slowing, growth, _ = np.divide(rows[-1], rows[0])
    lines.append(
        f"\nLast over first: processor time a sample {slowing:.2f}, peak memory {growth:.2f}. "
        f"The true drift is {SCENE.ppm} ppm.\nOn {describe()}."
    )
    exact = max(row[2] for row in rows) < SCENE.floor_db + 1.5
    return lines, slowing < 1.25 and growth < 1.5 and exact


def sweep(cases: list[str]) -> tuple[list[str], bool]:
    scores = defaultdict(list)
    for seed in range(int(cases[0]) if cases else 200):
        scene = random_scene(seed)
        ref, rx, added = scene.make()
        summary = sparls.estimate_channel(ref, rx, loop=bool(scene.period)).summary
        excess = summary["residual_db"] - scene.measured_floor_db(rx, added, summary)
        found = [slip["dropped"] for slip in summary["slips"]]
        slips = found == [dropped for _, dropped in sorted(scene.drops)]
        paths = scene.has_exact_paths and paths_are_true(scene, summary)
        scores[scene.snr_db].append((excess, paths, scene.has_exact_paths, slips))
        if excess > 1.5 or paths < scene.has_exact_paths or not slips:
            print(f"missed, at {excess:.2f} dB: {scene}", flush=True)
    lines = [
        "| SNR | Cases | Residual over the noise, mean | Worst | Slips right "
        "| Paths exact, of those with white REF and no drift |",
        "| --- | --- | --- | --- | --- | --- |",
    ]
    met = True
    for snr, rows in sorted(scores.items()):
        excess, paths, judged, slips = np.array(rows, float).T
        lines.append(
            f"| {snr:.0f} dB | {len(rows)} | {excess.mean():.2f} dB | {excess.max():.2f} dB "
            f"| {slips.sum():.0f} | {paths.sum():.0f} of {judged.sum():.0f} |"
        )
        met &= excess.max() <= 1.5 and paths.sum() == judged.sum()
    return lines, met


def recordings(folder: list[str]) -> tuple[list[str], bool]:
    if not folder:
        sys.exit(f"name the folder that holds {', '.join(RECORDINGS)}")
    lines = ["| Recording | Taps | Residual | Taps held | Least squares | Offset |"]
    lines.append("| --- | --- | --- | --- | --- | --- |")
    met = True
    for name, (ref, rx, rate, window, offset, target) in RECORDINGS.items():
        files = [sparls.read_capture(Path(folder[0], name, file)) for file in (ref, rx)]
        summary = sparls.estimate_channel(*files, rate=rate).summary
        x, d = (file.samples - file.samples.mean() for file in files)
        d = d * np.exp(-2j * np.pi * offset / rate * np.arange(len(d))) if offset else d
        lines.append(
            f"| {name} | {summary['num_taps']} | {summary['residual_db']:.1f} dB "
            f"| {summary['frozen_residual_db']:.1f} dB "
            f"| {least_squares_db(x, d, *window):.1f} dB ({window[1]} taps) "
            f"| {summary['frequency_offset_hz']:.1f} Hz |"
        )
        met &= summary["residual_db"] <= target
    return lines, met


def least_squares_db(x: np.ndarray, d: np.ndarray, delay: int, count: int) -> float:
    """Fit one filter to the first half, and score it on the second."""
    x, d = (x, d[delay:]) if delay > 0 else (x[-delay:], d)
    d = d[count - 1 : len(x)].astype(np.result_type(d, float))
    rows = np.lib.stride_tricks.sliding_window_view(x.astype(d.dtype), count)[: len(d)]
    half, gram, cross = len(d) // 2, 0, 0
    for at in range(0, half, 4096):
        part = np.array(rows[at : min(at + 4096, half)])
        gram, cross = gram + part.conj().T @ part, cross + part.conj().T @ d[at : at + len(part)]
    y = np.convolve(x, np.linalg.solve(gram, cross)[::-1], "valid")[: len(d)]
    return 10 * np.log10(np.var((d - y)[half:]) / np.var(d[half:]))


def example(_: list[str]) -> tuple[list[str], bool]:
    """Follow docs/captures.md with a simulated RTL-SDR, and keep the picture."""
    page = PAGE.read_text("utf-8")
    paths = {0: 0.4j, 6: 1, 19: -0.3, 58: 0.1 + 0.1j}
    radio = Scene(length=2_000_000, delay=3210, paths=paths, snr_db=25, period=8192, ppm=30)
    radio.offset, radio.dc, radio.drops = -30e-6 * 915e6 / 2e6, 0.02, ((1_300_000, 1500),)
    with tempfile.TemporaryDirectory() as scratch:
        run = partial(subprocess.run, cwd=scratch, check=True, stdout=subprocess.PIPE, text=True)
        run([sys.executable, "-c", re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0]])
        rx = radio.make(np.fromfile(f"{scratch}/ref.cf32", np.complex64))[1]
        np.rint(127.5 + 100 * rx.view(np.float32)).astype("u1").tofile(f"{scratch}/rx.cu8")
        printed = run([*COMMAND, *re.findall(r"sparls (estimate ref.*)", page)[0].split()]).stdout
        shutil.copy(f"{scratch}/report/report.png", DOCS / "images" / "report.png")
    return ["```", printed.strip(), "```"], True


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (stream, sweep, recordings, example)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("job", choices=list(jobs))
    parser.add_argument("values", nargs="*")
    parser.add_argument("--docs", action="store_true", help="put the table in docs/captures.md")
    args = parser.parse_args()
    table, passed = jobs[args.job](args.values)
    print(*table, sep="\n")
    if args.docs or args.job == "example":
        replace_section(PAGE, args.job, "\n".join(table))
    sys.exit(not passed)

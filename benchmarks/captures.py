# SPDX-License-Identifier: GPL-3.0-or-later
"""Time and peak memory of `sparls estimate` on short and long recordings, and its accuracy.

python benchmarks/captures.py stream [MILLIONS ...]    # needs 12 bytes of disk a sample
python benchmarks/captures.py sweep [CASES]
"""

import argparse
import json
import multiprocessing
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from gnuradio import sparls
from scipy import fft

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from synthetic_captures import Scene, noise, paths_are_true, random_scene

SCENE = Scene(delay=12_345, snr_db=20, offset=0.0123, ppm=20, dc=0.1, band=0.8)
# REF repeats after PERIOD samples, so RX can be looked up in a table with FINE points a sample.
PERIOD, FINE = 1 << 20, 16
LEVEL = 20  # The RMS of the 8-bit samples.


def write_pair(folder: Path, length: int) -> None:
    """Write REF and RX of `SCENE` as cs8, a piece at a time."""
    rng = np.random.default_rng(0)
    ref = noise(rng, PERIOD, SCENE.band)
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
        program = "import sys; from gnuradio.sparls.cli import main; sys.exit(main())"
        files = [f"{folder}/ref.cs8", f"{folder}/rx.cs8", "--out", f"{folder}/out"]
        quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
        start = time.perf_counter()
        command = [sys.executable, "-c", program, "estimate", *files]
        _, status, usage = os.wait4(
            os.posix_spawn(command[0], command, os.environ, file_actions=quiet), 0
        )
        wall = time.perf_counter() - start
        if status:
            sys.exit("sparls estimate failed")
        summary = json.loads((folder / "out" / "summary.json").read_text())
    return wall, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, summary


def stream(millions: list[int]) -> bool:
    measure(100_000)  # Compiles the filter, if that is still to do.
    print("| Samples | Wall time | Processor time | Peak memory | Residual | Drift found |")
    print("| --- | --- | --- | --- | --- | --- |")
    rows = []
    for size in millions:
        wall, used, memory, summary = measure(size * 10**6)
        rows.append((used / size, memory, summary["residual_db"]))
        print(
            f"| {size} million | {wall:.0f} s | {used:.0f} s | {memory:.0f} MB "
            f"| {summary['residual_db']:.1f} dB | {summary['clock_ppm']:.2f} ppm |",
            flush=True,
        )
    slowing, growth, _ = np.divide(rows[-1], rows[0])
    print(f"\nlast over first: time a sample {slowing:.2f}, peak memory {growth:.2f}")
    return slowing < 1.25 and growth < 1.5 and max(row[2] for row in rows) < SCENE.floor_db + 1.5


def sweep(cases: int) -> bool:
    excesses, paths = [], []
    for seed in range(cases):
        scene = random_scene(seed)
        ref, rx, added = scene.make()
        summary = sparls.estimate_channel(ref, rx, loop=bool(scene.period)).summary
        excesses.append(summary["residual_db"] - scene.measured_floor_db(rx, added, summary))
        judged = scene.band == 1 and not scene.ppm
        paths += [paths_are_true(scene, summary)] * judged
        if excesses[-1] > 1.5 or (judged and not paths[-1]):
            print(f"missed, at {excesses[-1]:.2f} dB: {scene}", flush=True)
    print(f"residual over the noise: mean {np.mean(excesses):.2f} dB, worst {max(excesses):.2f} dB")
    print(
        f"paths exactly right in {sum(paths)} of {len(paths)} cases with white input and no drift"
    )
    return max(excesses) <= 1.5 and all(paths)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=["stream", "sweep"])
    parser.add_argument("numbers", type=int, nargs="*")
    args = parser.parse_args()
    if args.job == "stream":
        sys.exit(not stream(args.numbers or [20, 200]))
    sys.exit(not sweep(*args.numbers[:1] or [100]))

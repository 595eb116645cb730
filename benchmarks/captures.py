# SPDX-License-Identifier: GPL-3.0-or-later
"""The accuracy, time and memory of `sparls estimate`. --write renews a table in docs/results.md.

python benchmarks/captures.py recordings FOLDER
python benchmarks/captures.py links [SEEDS]
python benchmarks/captures.py speed FOLDER             # the folder that holds room-sweep
python benchmarks/captures.py scenes [CASES]
python benchmarks/captures.py stream [MILLIONS ...]    # needs 12 bytes of disk a sample
python benchmarks/captures.py picture                  # renews docs/images/report.png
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
from entrants import Liquid
from gnuradio import sparls
from gnuradio.sparls.channels import LINKS, draw_link
from pages import DOCS, replace_section
from PIL import Image
from scipy import fft
from workload import make_workload

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from synthetic_captures import Scene, noise, paths_are_true, random_scene

COMMAND = [sys.executable, "-c", "from gnuradio.sparls.cli import main; raise SystemExit(main())"]
# REF and RX; the most that may be left with the taps held.
RECORDINGS = {
    "amplifier": ("tx.cf32", "rx.cf32", -25.8),
    "usrp-qpsk": ("tx.cf32", "rx.cf32", -20.2),
    "speaker-mic": ("test_lpb.wav", "test_mic.wav", -29.2),
    "room-sweep": ("sweep.wav", "room.wav", -27),
}
# What a user would write for a sweep: read, deconvolve and plot.
SCIPY_SCRIPT = """
import sys
import numpy as np
from matplotlib.figure import Figure
from scipy import fft
from scipy.io import wavfile
x, d = (wavfile.read(path)[1].astype(float) for path in sys.argv[1:3])
size = fft.next_fast_len(len(x) + len(d))
lines = fft.rfft(x, size)
power = abs(lines) ** 2
h = fft.irfft(fft.rfft(d, size) * lines.conj() / (power + 1e-6 * power.mean()))
h = h[abs(h).argmax() - 256 :][:16384]
figure = Figure()
for axis, values in zip(figure.subplots(2), (h, fft.rfft(h))):
    axis.plot(20 * np.log10(abs(values)))
figure.savefig(sys.argv[3])
"""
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
        wall, used, memory = run([*COMMAND, "estimate", *files])
        return wall, used, memory, json.loads((folder / "out" / "summary.json").read_text())


def run(command: list[str]) -> tuple[float, float, float]:
    """Return a command's wall and processor seconds, and its peak megabytes."""
    quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
    start = time.perf_counter()
    child = os.posix_spawn(command[0], command, os.environ, file_actions=quiet)
    _, status, usage = os.wait4(child, 0)
    if status:
        sys.exit(f"{' '.join(command[3:])} failed")
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def stream(millions: list[str]) -> tuple[list[str], bool]:
    measure(100_000)  # Compiles the filter, if that is still to do.
    lines, rows = header("Samples", "Processor time", "Peak memory", "Residual", "Drift"), []
    for size in map(int, millions or [10, 100]):
        _, used, memory, summary = measure(size * 10**6)
        rows.append((used / size, memory, summary["residual_db"]))
        figures = f"{used:.0f} s", f"{memory:.0f} MB", f"{summary['residual_db']:.1f} dB"
        lines.append(row(f"{size} million", *figures, f"{summary['clock_ppm']:.2f} ppm"))
    slowing, growth, _ = np.divide(rows[-1], rows[0])
    exact = max(figures[2] for figures in rows) < SCENE.floor_db + 1.5
    return lines, slowing < 1.25 and growth < 1.5 and exact


def row(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def header(*names: str) -> list[str]:
    return [row(*names), row(*["---"] * len(names))]


def scenes(cases: list[str]) -> tuple[list[str], bool]:
    scores = []
    for seed in range(int(cases[0]) if cases else 100):
        scene = random_scene(seed)
        ref, rx, added = scene.make()
        summary = sparls.estimate_channel(ref, rx, loop=bool(scene.period)).summary
        excess = summary["residual_db"] - scene.measured_floor_db(rx, added, summary)
        found = [slip["dropped"] for slip in summary["slips"]]
        slips = found == [dropped for _, dropped in sorted(scene.drops)]
        paths = scene.has_exact_paths and paths_are_true(scene, summary)
        scores.append((excess, paths, scene.has_exact_paths, slips))
        if excess > 1.5 or paths < scene.has_exact_paths or not slips:
            print(f"missed, at {excess:.2f} dB: {scene}", flush=True)
    excess, paths, judged, slips = np.array(scores, float).T
    lines = header("Cases", "Residual over the noise, mean", "Worst", "Slips right", "Paths exact")
    exact = f"{paths.sum():.0f} of {judged.sum():.0f}"
    levels = f"{excess.mean():.2f} dB", f"{excess.max():.2f} dB"
    lines.append(row(len(excess), *levels, int(slips.sum()), exact))
    return lines, excess.max() <= 1.5 and paths.sum() == judged.sum()


def recordings(folder: list[str]) -> tuple[list[str], bool]:
    if not folder:
        sys.exit(f"name the folder that holds {', '.join(RECORDINGS)}")
    lines, met = header("Recording", "Method", "Taps", "Residual", "Taps held"), True
    jobs = [(name, False) for name in RECORDINGS]
    for name, distortion in [jobs[0], ("amplifier", True), *jobs[1:]]:
        *files, target = RECORDINGS[name]
        paths = [Path(folder[0], name, file) for file in files]
        found = sparls.estimate_channel(*paths, distortion=distortion).summary
        figures = (f"{found[key]:.1f} dB" for key in ("residual_db", "frozen_residual_db"))
        method = found["method"].replace("_", " ") + ", `--distortion`" * distortion
        lines.append(row(name, method, found["num_taps"], *figures))
        met &= found["frozen_residual_db"] <= target
    return lines, met


def judge_link(name: str, seed: int, samples: int | None = None) -> tuple[list[float], dict]:
    """The residual over the noise, the worst delay's error, and the false paths and corrections."""
    link, (x, d, clean, delays) = LINKS[name], draw_link(name, 30, seed, samples)
    found, late = sparls.estimate_channel(x, d).summary, np.s_[len(d) // 2 :]
    excess = found["residual_db"] - 10 * np.log10(np.var((d - clean)[late]) / np.var(d[late]))
    listed, gains = np.array([[p["delay_samples"], p["gain_db"]] for p in found["paths"]]).T
    apart, levels = np.abs(np.subtract.outer(delays, listed)), np.array(link.powers_db)
    neighbour = np.sort(np.abs(np.subtract.outer(delays, delays)))[:, 1]
    judged = (levels >= levels.max() - 15) & (neighbour >= 1 / link.waveform.bandwidth)
    false = (apart.min(axis=0) >= 0.5 / link.waveform.bandwidth) & (gains > gains.max() - 25)
    invented = "dc" in found["corrections"] or abs(found["clock_ppm"]) >= 1 or found["slips"]
    return [excess, apart.min(axis=1)[judged].max(), false.sum() + bool(invented)], found


def links(seeds: list[str]) -> tuple[list[str], bool]:
    lines = header(
        "Link", "Residual over the noise", "Delay error", "False", "Doppler spread error"
    )
    met = True
    for name, link in LINKS.items():
        runs = np.array(
            [judge_link(name, seed)[0] for seed in range(int(seeds[0]) if seeds else 10)]
        )
        (excess, delay, _), false, spread = runs.max(axis=0), int(runs[:, 2].sum()), 0.0
        if link.doppler:
            paths = judge_link(name, 0, int(50 / link.doppler))[1]["paths"]
            least = max(path["gain_db"] for path in paths) - 15
            ratios = [
                p["doppler_spread"] * 2**0.5 / link.doppler for p in paths if p["gain_db"] > least
            ]
            spread = np.abs(np.subtract(ratios, 1)).max()
        miss = f"{spread:.0%}" if link.doppler else ""
        lines.append(row(name, f"{excess:.2f} dB", f"{delay:.3f}", false, miss))
        print(lines[-1], file=sys.stderr, flush=True)
        met &= excess < 1 and delay < 0.1 and not false and spread < 0.2
    return lines, met


def speed(folder: list[str]) -> tuple[list[str], bool]:
    lines, ratios = header("Input", "`sparls estimate`", "Peer", "Ratio"), []
    with tempfile.TemporaryDirectory() as scratch:

        def compare(name: str, files: list[str], peer: float) -> None:
            command = [*COMMAND, "estimate", *files, "--out", f"{scratch}/out"]
            own = min(run(command)[1] for _ in range(3))  # the first may compile
            ratios.append(own / peer)
            lines.append(row(name, f"{own:.1f} s", f"{peer:.1f} s", f"{own / peer:.2f}"))

        for name in ("LTE ETU 300 Hz", "hilly terrain"):
            files = [f"{scratch}/{role}.cf32" for role in ("ref", "rx")]
            for path, samples in zip(files, draw_link(name, 30, 0, 4_000_000), strict=False):
                samples.tofile(path)
            liquid = Liquid("eqlms", make_workload(LINKS[name].num_taps, 4, 100_000))
            compare(name, files, liquid.run(4_000_000).seconds)
        for path in folder:
            files = [str(Path(path, "room-sweep", file)) for file in RECORDINGS["room-sweep"][:2]]
            script = [sys.executable, "-Wignore", "-c", SCIPY_SCRIPT, *files, f"{scratch}/h.png"]
            compare("room-sweep", files, min(run(script)[1] for _ in range(3)))
    return lines, max(ratios[:2]) <= 1 and ratios[-1] <= 5


def picture(_: list[str]) -> tuple[list[str], bool]:
    """The picture in docs/recordings.md: a fading link, with an offset and one overflow."""
    name = "shallow water"
    x, d, _, _ = draw_link(name, 30, 0, 300_000)
    d = np.delete(d * np.exp(0.01j * np.arange(len(d))), np.s_[200_000:201_500])
    with tempfile.TemporaryDirectory() as scratch:
        report = sparls.estimate_channel(x, d, rate=LINKS[name].sample_rate, out=scratch)
        drawn = Image.open(f"{scratch}/report.png").convert("RGB")
        drawn.quantize(128).save(DOCS / "images" / "report.png", optimize=True)
    return [str(report)], True


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (recordings, links, speed, scenes, stream, picture)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("job", choices=list(jobs))
    parser.add_argument("values", nargs="*")
    parser.add_argument("--write", action="store_true", help="put the table in docs/results.md")
    args = parser.parse_args()
    table, passed = jobs[args.job](args.values)
    print(*table, sep="\n")
    if args.write and args.job != "picture":
        replace_section(DOCS / "results.md", f"estimate-{args.job}", "\n".join(table))
    sys.exit(not passed)

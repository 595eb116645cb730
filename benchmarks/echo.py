# SPDX-License-Identifier: GPL-3.0-or-later
"""Acoustic echo: ``AutoSparls`` beside SpeexDSP, in ERLE and in processor time."""

import argparse
import sys
import time
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import speex
from accuracy_cases import ratio_db
from gnuradio import sparls
from gnuradio.sparls.study.report import table
from matplotlib.figure import Figure
from pages import DOCS, replace_section
from scipy import signal

sys.path.append(str(Path(__file__).resolve().parents[1] / "examples"))
import echo_cancellation as example

NUM_TAPS = 2048
NLMS_STEPS = (0.2, 0.35, 0.5, 0.7, 1.0)
TALKERS_DB = (-8, 0, 8)  # over the echo


class Call(NamedTuple):
    """Aligned signals. ``near`` is what the microphone hears beside the echo, where known."""

    far: np.ndarray
    mic: np.ndarray
    rate: int
    near: np.ndarray | float = 0.0

    def erle_db(self, output: np.ndarray) -> float:
        """Over the whole call. A near end that is not known counts as echo."""
        return ratio_db(self.mic - self.near, output - self.near)

    def loudest_db(self, output: np.ndarray) -> float:
        """By how much the worst second of output is louder than the microphone."""
        seconds = (slice(at, at + self.rate) for at in range(0, len(output), self.rate))
        return max(ratio_db(output[s], self.mic[s]) for s in seconds if self.mic[s].any())


def read_call(far_path: Path, mic_path: Path) -> Call:
    """Aligned as the example script does it."""
    far, mic, rate = example.read_pair(far_path, mic_path)
    delay = example.strongest_echo(far, mic) - int(example.LEAD * NUM_TAPS)
    far, mic = far[max(-delay, 0) :], mic[max(delay, 0) :]
    return Call(far[: len(mic)], mic[: len(far)], rate)


def double_talk(speech: Call, seed: int, talker_db: float, moves: bool) -> Call:
    """Speech in a made-up room, while the same speech, backwards and slower, talks over it."""
    rng, far = np.random.default_rng(seed), speech.far
    tails = 0.25 * rng.standard_normal((2, 1500)) * np.exp(-np.arange(1500) / 250)
    rooms = np.hstack([np.zeros((2, 40)), np.ones((2, 1)), tails])
    before, after = signal.fftconvolve(far[None], rooms, axes=1)[:, : len(far)]
    times = np.arange(len(far))
    echo = np.where(moves & (2 * times > len(far)), after, before)
    voice = np.interp(0.83 * times, times, far[::-1])
    hiss = rng.standard_normal(len(far))
    near = echo.std() * (10 ** (talker_db / 20) * voice / voice.std() + 0.003 * hiss)
    return Call(far, (echo + near).astype(np.float32), speech.rate, near)


def ours(call: Call) -> np.ndarray:
    return sparls.AutoSparls(NUM_TAPS, dtype=np.float32).process(call.far, call.mic)


def peer(call: Call) -> np.ndarray:
    return speex.cancel(call.far, call.mic, NUM_TAPS, call.rate)


def peer_erle_db(call: Call, output: np.ndarray) -> float:
    """SpeexDSP also high-passes the near end, which is not held against it."""
    if isinstance(call.near, float):
        return call.erle_db(output)
    return ratio_db(call.mic - call.near, output - peer(Call(0 * call.far, call.near, call.rate)))


def timed(cancel: Callable[[Call], np.ndarray], call: Call) -> tuple[np.ndarray, float]:
    began = time.process_time()
    return cancel(call), time.process_time() - began


def row(name: str, calls: list[Call]) -> list[str]:
    figures = []
    for call in calls:
        (output, seconds), (other, peer_seconds) = timed(ours, call), timed(peer, call)
        erles = call.erle_db(output), peer_erle_db(call, other)
        figures.append([*erles, call.loudest_db(output), seconds, peer_seconds])
    erle, peer_erle, loudest, seconds, peer_seconds = np.transpose(figures)
    return [
        name,
        f"{erle.mean():.1f}",
        f"{peer_erle.mean():.1f}",
        f"{(erle - peer_erle).min():+.1f}",
        f"{loudest.max():+.1f}",
        f"{seconds.sum() / peer_seconds.sum():.1f}",
    ]


def report(speech: Call, calls: list[Call]) -> str:
    ours(speech)  # loads the kernel
    groups = {"`speaker-mic`": [speech] * 3}
    for name, moves in (("Double talk", False), ("The same, and the microphone moves", True)):
        groups[name] = [double_talk(speech, *each, moves) for each in product(range(3), TALKERS_DB)]
    if calls:
        groups[f"{len(calls)} real calls"] = calls
    filters = (sparls.Nlms(NUM_TAPS, step=step, dtype=np.float32) for step in NLMS_STEPS)
    nlms = max(speech.erle_db(f.process(speech.far, speech.mic)) for f in filters)
    header = ["", "ERLE, dB", "SpeexDSP's", "Least lead", "Loudest second", "Time"]
    text = table(header, [row(name, group) for name, group in groups.items()])
    return f"{text}\n\nOn `speaker-mic`, `Nlms` at its best step reaches {nlms:.1f} dB."


def draw(path: Path, speech: Call) -> None:
    call, size = double_talk(speech, 0, 0, True), speech.rate // 4
    talker_alone = peer(Call(0 * call.far, np.asarray(call.near), call.rate))
    figure = Figure(figsize=(8, 3.6), constrained_layout=True)
    axes = figure.subplots()
    for name, values, colour in (
        ("the echo", call.mic - call.near, "gray"),
        ("left by SpeexDSP", peer(call) - talker_alone, "C0"),
        ("left by AutoSparls", ours(call) - call.near, "C3"),
    ):
        power = np.mean(values[: len(values) // size * size].reshape(-1, size) ** 2, axis=1)
        seconds = (np.arange(len(power)) + 0.5) * size / call.rate
        axes.plot(seconds, 10 * np.log10(power / call.mic.var()), color=colour, label=name)
    axes.axvline(len(call.mic) / 2 / call.rate, color="k", linestyle=":", label="microphone moves")
    axes.set(xlabel="seconds", ylabel="power (dB)", title="Both sides talk throughout")
    axes.grid(alpha=0.3)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncol=4, frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recordings", type=Path, required=True, help="a folder with speaker-mic/")
    parser.add_argument("--calls", type=Path, help="a folder of *_lpb.wav and *_mic.wav")
    parser.add_argument("--write", action="store_true", help="put the figures in docs/results.md")
    args = parser.parse_args()
    played = [args.recordings / "speaker-mic/test_lpb.wav"]
    played += sorted(args.calls.glob("*_lpb.wav")) if args.calls else []
    try:
        speech, *calls = (read_call(p, p.with_name(f"{p.name[:-7]}mic.wav")) for p in played)
        text = report(speech, calls)
    except (ImportError, OSError, ValueError) as error:
        sys.exit(f"{parser.prog}: {error}")
    print(text)
    if args.write:
        replace_section(DOCS / "results.md", "echo", text)
        draw(DOCS / "images/cancellation.png", speech)


if __name__ == "__main__":
    main()

# SPDX-License-Identifier: GPL-3.0-or-later
"""Echo and self-interference cancellation, in the flowgraphs of the two example scripts."""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import machine
import numpy as np
from gnuradio import sparls
from gnuradio.sparls.filters import AdaptiveFilter
from gnuradio.sparls.study.report import table
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pages import DOCS, replace_section
from scipy import signal

sys.path.append(str(Path(__file__).resolve().parents[1] / "examples"))
import echo_cancellation as echo
import self_interference as radio

ECHO_TAPS = 2048
NLMS_STEPS = (0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0)
TALK_STARTS, TALK_LENGTH = (1, 2, 3), 2  # seconds
RADIO_SEEDS = range(100, 110)
LEVEL_SECONDS = 0.1  # the plot's power is averaged over this long

Maker = Callable[[], AdaptiveFilter]


def ratio_db(top: np.ndarray, bottom: np.ndarray) -> float:
    return float(20 * np.log10(np.linalg.norm(top) / np.linalg.norm(bottom)))


class Call:
    """A loudspeaker's signal and its echo, up to the moment at which either ends."""

    def __init__(self, far: np.ndarray, mic: np.ndarray, rate: int) -> None:
        self.delay = echo.strongest_echo(far, mic) - int(echo.LEAD * ECHO_TAPS)
        self.far, self.mic, self.rate = far, mic[: len(far) + self.delay], rate
        self.start = max(0, self.delay)
        if len(self.mic) - self.start <= (max(TALK_STARTS) + TALK_LENGTH) * rate:
            raise ValueError("the recording leaves no time after the talker: give a longer one")

    def run(self, make: Maker, voice: np.ndarray | float = 0.0) -> tuple[np.ndarray, float]:
        """What is left besides the voice, and the seconds that the flowgraph ran."""
        clean, seconds = echo.cancel(self.far, self.mic + voice, make(), self.delay)
        return clean - voice, seconds

    def cancelled_db(self, left: np.ndarray) -> float:
        half = (self.start + len(self.mic)) // 2
        return ratio_db(self.mic[half:], left[half:])

    def filters(self) -> dict[str, Maker]:
        nlms = {
            f"Nlms, step {step:g}": partial(sparls.Nlms, ECHO_TAPS, step=step, dtype=np.float32)
            for step in NLMS_STEPS
        }
        best = max(nlms, key=lambda name: self.cancelled_db(self.run(nlms[name])[0]))
        auto = partial(sparls.AutoSparls, ECHO_TAPS, dtype=np.float32)
        return {"AutoSparls": auto, best: nlms[best]}

    def talkers(self) -> list[tuple[slice, np.ndarray]]:
        """When each talks, and its voice: vowels, the far end played backwards, or white noise."""
        count, found = TALK_LENGTH * self.rate, []
        hiss = np.random.default_rng(0).standard_normal(count)
        for sound in (echo.vowels(count), self.far[::-1][:count], hiss):
            for second in TALK_STARTS:
                first, voice = self.start + second * self.rate, np.zeros(len(self.mic))
                during = slice(first, first + count)
                voice[during] = sound * self.mic[during].std() / sound.std()
                found.append((during, voice))
        return found

    def measure(self, make: Maker) -> list[str]:
        alone, seconds = self.run(make)
        kept, lost = [], []
        for during, voice in self.talkers():
            left = self.run(make, voice)[0]
            kept.append(ratio_db(self.mic[during], left[during]))
            lost.append(ratio_db(left[during.stop :], alone[during.stop :]))
        return [
            f"{self.cancelled_db(alone):.1f}",
            f"{np.median(kept):.1f} ({min(kept):.1f})",
            f"{np.median(lost):.1f} ({max(lost):.1f})",
            f"{len(self.mic) / self.rate / seconds:.0f}",
        ]

    def draw(self, axes: Axes) -> None:
        during, voice = self.talkers()[1]
        size = int(LEVEL_SECONDS * self.rate)
        curves = {f"left by {name}": self.run(f, voice)[0] for name, f in self.filters().items()}
        for (name, values), colour in zip(
            {"the echo": self.mic, **curves}.items(), ("gray", "C3", "C2"), strict=True
        ):
            power = np.mean(values[: len(values) // size * size].reshape(-1, size) ** 2, axis=1)
            seconds = (np.arange(len(power)) + 0.5) * LEVEL_SECONDS
            axes.plot(seconds, 10 * np.log10(power / self.mic.var()), color=colour, label=name)
        axes.axvspan(during.start / self.rate, during.stop / self.rate, alpha=0.12, label="talker")
        axes.set(xlabel="seconds", ylabel="power (dB)")


def echo_table(calls: dict[str, Call]) -> str:
    header = ["Room", "Filter", "Cancelled", "While talking", "Lost afterwards", "Times real time"]
    body = [
        [room, name, *call.measure(make)]
        for room, call in calls.items()
        for name, make in call.filters().items()
    ]
    return f"{table(header, body)}\n\nMeasured on {machine.describe()}."


def snr_losses_db(kind: str, make: Maker) -> list[float]:
    losses = []
    for seed in RADIO_SEEDS:
        sent, interference, weak, noise = radio.simulate(seed, kind)
        cleaned = radio.cancel(sent, interference + weak + noise, make())
        losses.append(radio.snr_db(weak + noise, weak) - radio.snr_db(cleaned, weak))
    return losses


def radio_table() -> str:
    body = []
    for kind in radio.WEAK_SIGNALS:
        ours = snr_losses_db(kind, partial(sparls.AutoSparls, radio.NUM_TAPS))
        nlms = {
            step: snr_losses_db(kind, partial(sparls.Nlms, radio.NUM_TAPS, step=step))
            for step in NLMS_STEPS[:5]
        }
        step = min(nlms, key=lambda step: np.median(nlms[step]))
        losses = (f"{np.median(each):.2f} ({max(each):.2f})" for each in (ours, nlms[step]))
        body.append([kind, *losses, f"{step:g}"])
    return table(["Weak signal", "AutoSparls", "Nlms", "Its best step"], body)


def draw_spectra(axes: Axes) -> None:
    sent, interference, weak, noise = radio.simulate(RADIO_SEEDS[0], "narrow")
    received = interference + weak + noise
    cleaned = radio.cancel(sent, received, sparls.AutoSparls(radio.NUM_TAPS))
    for name, values, style in (
        ("as received", received, {"color": "gray"}),
        ("after AutoSparls", cleaned, {"color": "C3", "linewidth": 2.5}),
        ("with no interference", weak + noise, {"color": "black", "linestyle": ":"}),
    ):
        spectrum = signal.welch(values[len(values) // 2 :], detrend=False, return_onesided=False)
        frequency, density = np.fft.fftshift(spectrum, axes=1)
        axes.plot(frequency, 10 * np.log10(density), label=name, **style)
    axes.set(xlabel="cycles a sample", ylabel="power density (dB)", title="Self-interference")


def draw(path: Path, room: str, call: Call) -> None:
    figure = Figure(figsize=(10, 4.4), constrained_layout=True)
    left, right = figure.subplots(1, 2)
    call.draw(left)
    left.set_title(f"Acoustic echo, {room}")
    draw_spectra(right)
    for axes in (left, right):
        axes.grid(alpha=0.3)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncol=2, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--recording", type=Path, nargs=2, metavar=("FAR", "MIC"), help="also use these audio files"
    )
    parser.add_argument("--update-docs", action="store_true", help="rewrite docs/cancellation.md")
    args = parser.parse_args()
    calls = {"simulated": Call(*echo.simulated_room(seed=100), echo.RATE)}
    if args.recording:
        try:
            calls = {"recorded": Call(*echo.read_pair(*args.recording)), **calls}
        except (ValueError, OSError) as error:
            sys.exit(f"{parser.prog}: {error}")
    sections = {"echo": echo_table(calls), "self-interference": radio_table()}
    picture = (DOCS / "images" if args.update_docs else Path("out")) / "cancellation.png"
    draw(picture, *next(iter(calls.items())))
    print(*sections.values(), f"The plot is {picture}", sep="\n\n")
    if args.update_docs:
        for name, text in sections.items():
            replace_section(DOCS / "cancellation.md", name, text)


if __name__ == "__main__":
    main()

# SPDX-License-Identifier: GPL-3.0-or-later
"""Remove a loudspeaker's echo from a microphone recording.

python examples/echo_cancellation.py far.wav mic.wav clean.wav
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import soundfile
from gnuradio import blocks, gr, sparls
from gnuradio.sparls.filters import AdaptiveFilter
from scipy import signal

# The share of the filter that lies before the strongest echo, for the weaker ones that precede it.
LEAD = 1 / 16
# Samples a second of the simulated signals.
RATE = 16_000


def strongest_echo(far: np.ndarray, mic: np.ndarray) -> int:
    """The delay at the peak of the whitened correlation, which is sharp even for speech."""
    size = len(far) + len(mic)
    spectrum = np.fft.rfft(mic, size) * np.fft.rfft(far, size).conj()
    peak = int(np.abs(np.fft.irfft(np.exp(1j * np.angle(spectrum)), size)).argmax())
    return peak if peak < len(mic) else peak - size


def cancel(
    far: np.ndarray, mic: np.ndarray, f: AdaptiveFilter, delay: int
) -> tuple[np.ndarray, float]:
    """Return the microphone's signal without the echo, and the seconds that the flowgraph ran."""
    reference = np.pad(far[max(0, -delay) :], (max(0, delay), len(mic)))[: len(mic)]
    canceller = sparls.estimator(f, taps_interval=0)
    sink = blocks.vector_sink_f()
    flowgraph = gr.top_block()
    flowgraph.connect(blocks.vector_source_f(reference), (canceller, 0))
    flowgraph.connect(blocks.vector_source_f(mic), (canceller, 1))
    flowgraph.connect(canceller, sink)
    started = time.perf_counter()
    flowgraph.run()
    return np.array(sink.data(), np.float32), time.perf_counter() - started


def simulated_room(seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Six seconds of pulsing noise, and its echo in a small room, 40 dB above the hiss."""
    rng = np.random.default_rng(seed)
    syllables = np.sin(2 * np.pi * 2 * np.arange(6 * RATE) / RATE)
    far = 0.05 * signal.lfilter([1], [1, -0.8], rng.standard_normal(6 * RATE)) * syllables
    room = np.pad(rng.standard_normal(1000) * np.exp(-np.arange(1000) / 100), (200, 0))
    echo = signal.fftconvolve(far, room / np.linalg.norm(room))[: len(far)]
    return far, echo + 0.01 * echo.std() * rng.standard_normal(len(far))


def vowels(count: int) -> np.ndarray:
    """A voice of unit power: a gliding pitch through two resonances, three syllables a second."""
    seconds = np.arange(count) / RATE
    pulses = np.diff(np.floor(np.cumsum(150 + 40 * np.sin(5 * seconds)) / RATE), prepend=0)
    poles = 0.96 * np.exp(2j * np.pi * np.array([600, -600, 1500, -1500]) / RATE)
    voice = signal.lfilter([1, -1], np.poly(poles).real, pulses) * np.sin(3 * np.pi * seconds)
    return voice / voice.std()


def simulate(far_path: Path, mic_path: Path) -> None:
    """Write the room's two signals, with a talker as loud as the echo from second 1 to second 3."""
    if far_path.exists() or mic_path.exists():
        raise ValueError(f"--simulate would overwrite {far_path} or {mic_path}: choose new names")
    far, mic = simulated_room()
    mic[RATE : 3 * RATE] += mic.std() * vowels(2 * RATE)
    write(far_path, far, RATE)
    write(mic_path, mic, RATE)


def write(path: Path, samples: np.ndarray, rate: int) -> None:
    with path.open("wb") as file:
        soundfile.write(file, samples, rate, "FLOAT", format="WAV")


def read(path: Path) -> tuple[np.ndarray, int]:
    with path.open("rb") as file:
        try:
            samples, rate = soundfile.read(file, dtype="float32", always_2d=True)
        except soundfile.SoundFileError:
            raise ValueError(f"{path} is not an audio file: give a WAV or FLAC") from None
    if samples.shape[1] != 1:
        raise ValueError(f"{path} has {samples.shape[1]} channels: save the one you want as mono")
    if not samples.any() or not np.isfinite(samples).all():
        raise ValueError(f"{path} is empty, silent or holds NaN: record it again")
    return samples[:, 0], rate


def read_pair(far_path: Path, mic_path: Path) -> tuple[np.ndarray, np.ndarray, int]:
    (far, far_rate), (mic, rate) = read(far_path), read(mic_path)
    if far_rate != rate:
        raise ValueError(f"the sample rates differ ({far_rate} and {rate} Hz): resample one file")
    return far, mic, rate


def run(args: argparse.Namespace) -> None:
    if args.simulate:
        simulate(args.far, args.mic)
    far, mic, rate = read_pair(args.far, args.mic)
    if args.out.exists() and any(args.out.samefile(path) for path in (args.far, args.mic)):
        raise ValueError(f"{args.out} is an input: choose another name for the output")
    delay = strongest_echo(far, mic) - int(LEAD * args.taps) if args.delay is None else args.delay
    if not -len(far) < delay < len(mic):
        raise ValueError(f"at a delay of {delay} the recordings do not overlap: set --delay")

    clean, seconds = cancel(far, mic, sparls.AutoSparls(args.taps, dtype=np.float32), delay)
    write(args.out, clean, rate)
    start, stop = max(0, delay), min(len(mic), len(far) + delay)
    half = slice((start + stop) // 2, stop)
    print(f"delay of tap 0: {delay} samples")
    print(
        f"cancelled on the second half: {10 * np.log10(mic[half].var() / clean[half].var()):.1f} dB"
    )
    print(f"speed: {len(mic) / rate / seconds:.1f} times real time")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("far", type=Path, help="what the loudspeaker played")
    parser.add_argument("mic", type=Path, help="what the microphone heard")
    parser.add_argument("out", type=Path, help="the WAV file to write")
    parser.add_argument("--taps", type=int, default=2048, help="length of the echo, in samples")
    parser.add_argument("--delay", type=int, help="delay of tap 0 (default: found from the files)")
    parser.add_argument("--simulate", action="store_true", help="first make up the two inputs")
    try:
        run(parser.parse_args())
    except (ValueError, OSError) as error:
        sys.exit(f"{parser.prog}: {error}")

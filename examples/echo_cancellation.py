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
from scipy import signal

# The share of the filter that lies before the strongest echo, for the weaker ones that precede it.
LEAD = 1 / 16


def strongest_echo(far: np.ndarray, mic: np.ndarray) -> int:
    """The delay at the peak of the whitened correlation, which is sharp even for speech."""
    size = len(far) + len(mic)
    spectrum = np.fft.rfft(mic, size) * np.fft.rfft(far, size).conj()
    peak = int(np.abs(np.fft.irfft(np.exp(1j * np.angle(spectrum)), size)).argmax())
    return peak if peak < len(mic) else peak - size


def cancel(far: np.ndarray, mic: np.ndarray, num_taps: int, delay: int) -> tuple[np.ndarray, float]:
    """Return the microphone's signal without the echo, and the seconds that the flowgraph ran."""
    reference = np.pad(far[max(0, -delay) :], (max(0, delay), len(mic)))[: len(mic)]
    canceller = sparls.estimator(sparls.AutoSparls(num_taps, dtype=np.float32), taps_interval=0)
    sink = blocks.vector_sink_f()
    flowgraph = gr.top_block()
    flowgraph.connect(blocks.vector_source_f(reference), (canceller, 0))
    flowgraph.connect(blocks.vector_source_f(mic), (canceller, 1))
    flowgraph.connect(canceller, sink)
    started = time.perf_counter()
    flowgraph.run()
    return np.array(sink.data(), np.float32), time.perf_counter() - started


def simulate(far_path: Path, mic_path: Path, rate: int = 16_000) -> None:
    """Write six seconds of pulsing noise, and its echo in a small room, 40 dB above the hiss."""
    if far_path.exists() or mic_path.exists():
        raise ValueError(f"--simulate would overwrite {far_path} or {mic_path}: choose new names")
    rng = np.random.default_rng(0)
    syllables = np.sin(2 * np.pi * 2 * np.arange(6 * rate) / rate)
    far = 0.05 * signal.lfilter([1], [1, -0.8], rng.standard_normal(6 * rate)) * syllables
    room = np.pad(rng.standard_normal(1000) * np.exp(-np.arange(1000) / 100), (200, 0))
    echo = signal.fftconvolve(far, room / np.linalg.norm(room))[: len(far)]
    soundfile.write(far_path, far, rate)
    soundfile.write(mic_path, echo + 0.01 * echo.std() * rng.standard_normal(len(far)), rate)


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


def run(args: argparse.Namespace) -> None:
    if args.simulate:
        simulate(args.far, args.mic)
    (far, far_rate), (mic, rate) = read(args.far), read(args.mic)
    if far_rate != rate:
        raise ValueError(f"the sample rates differ ({far_rate} and {rate} Hz): resample one file")
    if args.out.exists() and any(args.out.samefile(path) for path in (args.far, args.mic)):
        raise ValueError(f"{args.out} is an input: choose another name for the output")
    delay = strongest_echo(far, mic) - int(LEAD * args.taps) if args.delay is None else args.delay
    if not -len(far) < delay < len(mic):
        raise ValueError(f"at a delay of {delay} the recordings do not overlap: set --delay")

    clean, seconds = cancel(far, mic, args.taps, delay)
    with args.out.open("wb") as file:
        soundfile.write(file, clean, rate, "FLOAT", format="WAV")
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

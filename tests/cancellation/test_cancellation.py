# SPDX-License-Identifier: GPL-3.0-or-later
import re
import runpy
import sys
from argparse import Namespace
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
import soundfile
from gnuradio.sparls import AutoSparls, Rls
from gnuradio.sparls.channels import JakesChannel
from scipy import signal

pytest.importorskip("gnuradio.gr")

ROOT = Path(__file__).resolve().parents[2]
echo = SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / "echo_cancellation.py")))
radio = SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / "self_interference.py")))
RATE = echo.RATE


def script(name, *arguments):
    with patch.object(sys, "argv", [name, *map(str, arguments)]):
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


def cancelled_db(mic, clean, part):
    return 10 * np.log10(mic[part].var() / clean[part].var())


def without_echo(far, mic, delay):
    return echo.cancel(far, mic, AutoSparls(2048, dtype=np.float32), delay)[0]


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    """A folder in which the script has made up far.wav and mic.wav, and written clean.wav."""
    folder = tmp_path_factory.mktemp("room")
    files = (folder / f"{name}.wav" for name in ("far", "mic", "clean"))
    script("echo_cancellation.py", *files, "--simulate")
    return folder


@pytest.fixture(scope="module", params=["simulated", "recorded"])
def call(request):
    """Loudspeaker, microphone, the delay of tap 0, and the result with nobody talking."""
    if request.param == "recorded":
        folder = request.getfixturevalue("recordings") / "speaker-mic"
        far, mic = (echo.read(folder / name)[0] for name in ("test_lpb.wav", "test_mic.wav"))
    else:
        far, mic = echo.simulated_room(seed=1)
    delay = echo.strongest_echo(far, mic) - 128
    mic = mic[: len(far) + delay]
    return far, mic, delay, without_echo(far, mic, delay)


def test_an_echo_is_cancelled_by_25_db(call):
    _, mic, delay, clean = call
    assert len(clean) == len(mic)
    assert cancelled_db(mic, clean, slice((delay + len(mic)) // 2, None)) >= 25


def test_the_taps_survive_a_talker_at_the_echos_level(call):
    far, mic, delay, alone = call
    during = slice(delay + 2 * RATE, delay + 4 * RATE)
    voice = np.zeros_like(mic)
    voice[during] = echo.vowels(2 * RATE) * mic[during].std()
    clean = without_echo(far, mic + voice, delay)
    after = slice(during.stop, None)
    assert cancelled_db(mic, clean, after) > cancelled_db(mic, alone, after) - 3
    assert cancelled_db(voice, clean - voice, during) > 10


@pytest.mark.parametrize("delay", [2545, 2570])
def test_the_taps_hold_through_a_pause_in_recorded_speech(recordings, delay):
    far, mic = (echo.read(recordings / f"speaker-mic/test_{end}.wav")[0] for end in ("lpb", "mic"))
    far, mic, f = far[:64_000], mic[delay:][:64_000], AutoSparls(2048, dtype=np.float32)
    f.process(far[:43_300], mic[:43_300])  # the end of a pause, in which the microphone rumbles
    assert (
        cancelled_db(mic, mic - signal.fftconvolve(far, f.taps)[:64_000], slice(43_300, None)) > 20
    )


@pytest.mark.parametrize("delay", [-300, 0, 2500])
def test_the_delay_is_found_with_either_sign(delay):
    far = signal.lfilter([1], [1, -0.95], np.random.default_rng(0).standard_normal(20_000))
    assert echo.strongest_echo(far, -np.roll(far, delay)[:15_000]) == delay


def test_the_echo_script_keeps_the_voice_and_removes_the_echo(room):
    mic, (clean, rate) = soundfile.read(room / "mic.wav")[0], soundfile.read(room / "clean.wav")
    assert (len(clean), rate) == (len(mic), RATE)
    assert cancelled_db(mic, clean, slice(len(mic) // 2, None)) > 25
    assert np.corrcoef(clean[RATE : 3 * RATE], echo.vowels(2 * RATE))[0, 1] > 0.95


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"out": "mic.wav"}, "is an input"),
        ({"simulate": True}, "would overwrite"),
        ({"far": "slow.wav"}, "sample rates differ"),
        ({"far": "stereo.wav"}, "2 channels"),
        ({"far": "silent.wav"}, "silent"),
        ({"far": "notes.txt"}, "not an audio file"),
        ({"delay": 10**7}, "do not overlap"),
    ],
)
def test_the_echo_script_refuses_bad_input(room, changes, message):
    soundfile.write(room / "slow.wav", np.full(99, 0.1), 8000)
    soundfile.write(room / "stereo.wav", np.full((99, 2), 0.1), RATE)
    soundfile.write(room / "silent.wav", np.zeros(99), RATE)
    (room / "notes.txt").write_text("notes")
    before = (room / "mic.wav").read_bytes()
    good = {"far": "far.wav", "mic": "mic.wav", "out": "o.wav", "delay": None, "simulate": False}
    flags = {key: room / v if isinstance(v, str) else v for key, v in (good | changes).items()}
    with pytest.raises(ValueError, match=message):
        echo.run(Namespace(taps=64, **flags))
    assert (room / "mic.wav").read_bytes() == before


def snr_loss_db(sent, interference, weak, noise):
    half = len(sent) // 2
    left = radio.cancel(sent, interference + weak + noise, AutoSparls(500)) - weak
    return 10 * np.log10(np.mean(np.abs(left[half:]) ** 2) / noise[half:].var())


@pytest.mark.parametrize("kind", radio.WEAK_SIGNALS)
@pytest.mark.parametrize("seed", range(3))
def test_a_weak_signal_loses_under_1_db(seed, kind):
    _, interference, weak, noise = signals = radio.simulate(seed, kind)
    assert interference.var() / weak.var() == pytest.approx(1e4, rel=0.05)
    assert weak.var() / noise.var() == pytest.approx(10, rel=0.05)
    assert snr_loss_db(*signals) < 1


@pytest.mark.parametrize("seed", range(3))
def test_a_weak_signal_survives_an_oversampled_transmitter_and_rayleigh_paths(seed):
    sent, _, weak, noise = radio.simulate(seed, "qpsk")
    sent = signal.lfilter(signal.firwin(41, 0.5), 1, sent)
    interference = JakesChannel(500, 8, 0, 0, seed).process(sent)
    assert snr_loss_db(sent, interference / interference.std(), weak, noise) < 1


@pytest.mark.parametrize("doppler", [1e-3, -1e-2])
def test_rls_with_a_long_memory_keeps_a_radar_target(doppler):
    sent, _, _, noise = (values[:20_000] for values in radio.simulate(0, "qpsk"))
    clutter = JakesChannel(64, 8, 0, 0, seed=0).process(sent)
    target = 0.01 * np.roll(sent, 40) * np.exp(2j * np.pi * doppler * np.arange(len(sent)))
    cleaned = radio.cancel(sent, clutter + target + noise, Rls(64, forgetting=0.99999))
    assert radio.snr_db(cleaned, target) > radio.snr_db(target + noise, target) - 1


def test_the_self_interference_script_reports_the_snr(capsys):
    script("self_interference.py")
    report = capsys.readouterr().out
    before, after, ideal = map(float, re.findall(r"(-?[\d.]+) dB", report))
    assert (before, after, ideal) == pytest.approx((-40, 10, 10), abs=1)

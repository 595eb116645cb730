# SPDX-License-Identifier: GPL-3.0-or-later
import os
import re
import runpy
import subprocess
import sys
from argparse import Namespace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
from gnuradio.sparls import AutoSparls
from gnuradio.sparls.channels import JakesChannel
from scipy import signal

pytest.importorskip("gnuradio.gr")

ROOT = Path(__file__).resolve().parents[2]
echo = SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / "echo_cancellation.py")))
radio = SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / "self_interference.py")))
RATE = echo.RATE


def python(*arguments, cwd):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, check=True, capture_output=True, text=True).stdout


def grcc(name, folder):
    environment = {**os.environ, "HOME": str(folder), "GRC_BLOCKS_PATH": str(ROOT / "grc")}
    command = ["grcc", "-o", folder, ROOT / "examples" / f"{name}.grc"]
    subprocess.run(command, env=environment, check=True)
    return folder / f"{name}.py"


def cancelled_db(mic, clean, part):
    return 10 * np.log10(mic[part].var() / clean[part].var())


def without_echo(far, mic, delay):
    return echo.cancel(far, mic, AutoSparls(2048, dtype=np.float32), delay)[0]


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    """A folder in which the script has made up far.wav and mic.wav, and written clean.wav."""
    folder = tmp_path_factory.mktemp("room")
    script = ROOT / "examples" / "echo_cancellation.py"
    python(script, "far.wav", "mic.wav", "clean.wav", "--simulate", cwd=folder)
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


@pytest.mark.parametrize("delay", [-300, 0, 2500])
def test_the_delay_is_found_with_either_sign(delay):
    far = signal.lfilter([1], [1, -0.95], np.random.default_rng(0).standard_normal(20_000))
    assert echo.strongest_echo(far, -np.roll(far, delay)[:15_000]) == delay


def test_the_echo_script_and_flowgraph_write_a_clean_file(room):
    python(grcc("cancel_echo", room), "--out", "companion.wav", "--delay", 100, cwd=room)
    mic = soundfile.read(room / "mic.wav")[0]
    for name in ("clean.wav", "companion.wav"):
        clean, rate = soundfile.read(room / name)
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


def test_the_self_interference_script_reports_the_snr(tmp_path):
    report = python(ROOT / "examples" / "self_interference.py", cwd=tmp_path)
    before, after, ideal = map(float, re.findall(r"(-?[\d.]+) dB", report))
    assert (before, after, ideal) == pytest.approx((-40, 10, 10), abs=1)


def test_the_self_interference_flowgraph_uncovers_its_tone(tmp_path, monkeypatch):
    pytest.importorskip("gnuradio.qtgui")
    grcc("cancel_self_interference", tmp_path)
    for name in ("XDG_CONFIG_HOME", "XDG_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    program = """
import time, numpy
from cancel_self_interference import Qt, blocks, cancel_self_interference
application, sink = Qt.QApplication([]), blocks.vector_sink_c()
flowgraph = cancel_self_interference()
flowgraph.connect(flowgraph.canceller, sink)
flowgraph.start()
while sink.nitems_read(0) < 60_000:
    time.sleep(0.01)
flowgraph.stop()
flowgraph.wait()
print(numpy.var(sink.data()[30_000:]))
"""
    power = float(python("-c", program, cwd=tmp_path).split()[-1])
    assert power == pytest.approx(1e-4 + 1e-5, rel=0.05)

# SPDX-License-Identifier: GPL-3.0-or-later
import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sigmf
from capture_writers import raw
from gnuradio.sparls import AutoSparls, estimate_channel, read_taps
from gnuradio.sparls.cli import main
from matplotlib.image import imread
from synthetic_captures import Scene, noise

SCENE = Scene(length=14_000, delay=700, period=1023, offset=0.01, dc=0.2, drops=((9000, 100),))
REF, RX, NOISE = SCENE.make()
FILES = ["error.sigmf-data", "error.sigmf-meta", "frequency_response.csv", "impulse_response.csv"]
FILES += ["report.png", "summary.json", "taps.npz"]
# Matplotlib would fail on this name if it took it for mathematics.
NAME = r"rx $\frac$ 受信.bin"


def estimate(*arguments):
    return main(["estimate", *map(str, arguments)])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """A folder with a result, and the command line that made it."""
    folder = tmp_path_factory.mktemp("estimate")
    REF.tofile(folder / "ref.dat")
    raw("<i2")(folder / NAME, RX / 8)
    flags = ["--format", "auto,cs16", "--loop", "--rate", "2M", "--out", folder / "out"]
    arguments = [folder / "ref.dat", folder / NAME, *flags]
    assert estimate(*arguments) == 0
    return folder / "out", arguments


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def test_the_summary(done):
    assert sorted(contents(done[0])) == FILES
    summary = summary_of(done[0])
    assert summary["format_version"] == 1
    assert summary["residual_db"] == pytest.approx(SCENE.floor_db, abs=0.5)
    assert summary["frequency_offset_hz"] == pytest.approx(20e3, abs=1)
    assert summary["slips"] == [{"sample": 9000, "dropped": 100}]
    assert summary["settings"]["format"] == ["cf32", "cs16"]
    page = (Path(__file__).parents[2] / "docs" / "recordings.md").read_text("utf-8")
    keys = [*summary, *summary["paths"][0], *summary["settings"]]
    keys = [key for key in keys if not key.endswith(("_hz", "_seconds"))]
    assert [key for key in keys if f"`{key}`" not in page] == []


def test_the_error_stream_is_valid_sigmf_and_is_the_noise(done):
    recording = sigmf.sigmffile.fromfile(str(done[0] / "error.sigmf-meta"))
    recording.validate()
    assert recording.get_global_field("core:sample_rate") == 2e6
    assert [part["core:global_index"] for part in recording.get_captures()] == [0, 9000]
    error = 8 * recording.read_samples()
    assert np.var((error - NOISE)[7000:]) < 0.1 * np.var(NOISE)


def test_the_taps_file_holds_the_channel(done):
    history = read_taps(done[0] / "taps.npz")
    true = np.zeros(history.taps.shape[1], complex)
    for lag, gain in SCENE.paths.items():
        true[SCENE.delay + lag - round(history.delay_samples)] = gain
    np.testing.assert_allclose(8 * history.taps[-1], true, atol=0.01)
    assert (history.offsets[-1], history.sample_rate) == (len(RX), 2e6)
    assert np.all(np.diff(history.offsets) > 0)


def test_the_picture_has_something_in_each_part(done):
    colour = np.ptp(imread(done[0] / "report.png")[..., :3], axis=2)
    parts = [part for row in np.array_split(colour, 2) for part in np.array_split(row, 3, axis=1)]
    assert all(np.count_nonzero(part > 0.3) > 100 for part in parts)


def test_without_gnu_radio_the_result_is_the_same(done, tmp_path):
    program = (
        "import sys; sys.modules['gnuradio.gr'] = None\n"
        "from gnuradio.sparls.cli import main; sys.exit(main())"
    )
    command = [sys.executable, "-c", program, "estimate", *done[1][:-1], tmp_path]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "slip at RX sample 9000" in printed
    assert "+20000." in printed or "+19999.9" in printed
    assert summary_of(tmp_path) == summary_of(done[0])
    assert contents(tmp_path)["error.sigmf-data"] == contents(done[0])["error.sigmf-data"]


def test_a_run_that_is_stopped_leaves_the_earlier_result(done, monkeypatch, capsys):
    before = contents(done[0])
    monkeypatch.setattr(
        "matplotlib.figure.Figure.__init__", lambda *_, **__: signal.raise_signal(signal.SIGTERM)
    )
    assert estimate(*done[1], "--taps", 8) == 130
    assert "interrupted" in capsys.readouterr().err
    assert contents(done[0]) == before


def test_a_failure_in_the_filter_ends_the_run(done, monkeypatch, capsys):
    def fail(*_):
        raise OSError("no more room")

    before = contents(done[0])
    monkeypatch.setattr(AutoSparls, "trace", fail)
    assert estimate(*done[1]) == 1
    assert "sparls estimate: no more room" in capsys.readouterr().err
    assert contents(done[0]) == before


@pytest.mark.parametrize("name", ["error.sigmf-meta", "error.sigmf-data"])
def test_an_input_is_never_overwritten(done, name):
    before = contents(done[0])
    with pytest.raises(ValueError, match="is an input"):
        estimate_channel(REF, done[0] / name, out=done[0])
    assert contents(done[0]) == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("ref.cf32 missing.cf32", "missing.cf32: no such file"),
        ("ref.cf32 empty.cf32", "empty.cf32 is empty"),
        ("cut.cf32 rx.cf32", "cut.cf32 is cut off"),
        ("ref.cf32 .", "is a folder"),
        ("ref.cf32 bytes.iq", "--format cu8"),
        ("ref.cf32 other.cf32", "unrelated"),
        ("ref.cf32 rx.cf32 --taps 0", "taps must be"),
        ("ref.cf32 rx.cf32 --taps 999999999", "taps must be"),
        ("ref.cf32 rx.cf32 --delay 999999999", "delay must be"),
        ("ref.cf32 rx.cf32 --rate 0", "rate must be"),
        ("ref.cf32 rx.cf32 --rate fast", "--rate must be"),
        ("ref.cf32 rx.cf32 --format xyz", "format must be one of"),
        ("ref.cf32 rx.cf32 --out rx.cf32", "--out needs a folder"),
    ],
)
def test_bad_input_gets_one_line_and_no_result(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    REF.tofile("ref.cf32")
    RX[:2000].tofile("rx.cf32")
    Path("empty.cf32").touch()
    Path("cut.cf32").write_bytes(REF.tobytes()[:-3])
    raw("u1")("bytes.iq", RX / 8)
    raw("<f4")("other.cf32", noise(np.random.default_rng(9), 1000))
    assert estimate("--out", "out/deep", *arguments.split()) == 1
    printed = capsys.readouterr()
    assert message in printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert not Path("out").exists()

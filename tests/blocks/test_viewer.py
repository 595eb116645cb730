# SPDX-License-Identifier: GPL-3.0-or-later
"""The channel viewer, driven offscreen."""

import subprocess
import sys

import numpy as np
import pmt
import pytest
from blocks.flowgraphs import finish, noise, source, until
from gnuradio import gr, sparls
from gnuradio.sparls.blocks.messages import Paths, read_count, taps_messages
from gnuradio.sparls.blocks.viewer.frame import latest_pair, read_frame


@pytest.fixture(scope="module")
def application():
    widgets = pytest.importorskip("PyQt5.QtWidgets")
    pytest.importorskip("pyqtgraph")
    return widgets.QApplication.instance() or widgets.QApplication(["", "-platform", "offscreen"])


def show(application, viewer, text):
    """Let Qt run until the line of numbers holds this text."""
    viewer.widget.show()
    until(lambda: application.processEvents() or text in viewer.widget.numbers.text())


def messages(offsets, **fields):
    fields = {name: np.full(len(offsets), value) for name, value in fields.items()}
    taps = np.ones((len(offsets), 4), np.complex64)
    return taps_messages(taps, {"offset": np.array(offsets), **fields})


@pytest.mark.parametrize(("kind", "rate"), [("paths", 2e6), ("taps only", None)])
def test_it_marks_the_delays_of_the_channel(application, kind, rate):
    f = sparls.AutoSparls(64) if kind == "paths" else sparls.Nlms(64, step=0.1)
    channel = sparls.jakes_channel(64, None, 0, 1e-4, 1, delays=[7, 20, 45], powers_db=[0, -6, -15])
    tb, x, block = gr.top_block(), source(noise(20_000)), sparls.estimator(f)
    viewer = sparls.channel_viewer(rate)
    tb.connect(x, (block, 0))
    tb.connect(x, channel, (block, 1))
    tb.msg_connect(block, "taps", viewer, "taps")
    tb.msg_connect(channel, "taps", viewer, "truth")
    tb.start()
    finish(tb)
    show(application, viewer, "NMSE")
    unit = 1e6 / rate if rate else 1
    assert viewer.marked_delays() == pytest.approx(np.array([7, 20, 45]) * unit, abs=0.05)
    assert float(viewer.widget.numbers.text().split("taps")[1].split()[0]) < -40


def test_a_flood_is_dropped_and_a_bad_message_is_named_once(application, capfd):
    viewer, port = sparls.channel_viewer(1e6), pmt.intern("taps")
    for message in [*messages(range(1000)), pmt.PMT_T]:
        viewer.post(port, message)
    viewer._on_taps(pmt.PMT_T)
    assert (len(viewer._kept["taps"]), viewer.nmsgs(port)) == (64, 0)
    viewer._tick(), viewer._tick()
    assert "".join(capfd.readouterr()).count("cannot draw a message") == 1
    viewer._on_taps(*messages([5], locked=True, frequency_offset=-1e-3, clock_ppm=2.5, delay=30.0))
    show(application, viewer, "Locked")
    assert all(s in viewer.widget.numbers.text() for s in ("-1,000.0 Hz", "+2.50 ppm", "30.0 µs"))


@pytest.mark.parametrize(
    ("truths", "expected"),
    [
        ([10, 20, 30, 40], (30, 30)),
        ([10, 20], (20, 20)),
        ([15, 25], (30, None)),
        ([40], (30, None)),
    ],
)
def test_the_truth_is_of_the_same_moment_or_absent(truths, expected):
    pair = latest_pair(messages([10, 20, 30]), messages(truths))
    assert tuple(None if m is None else read_count(m, "offset") for m in pair) == expected


def test_paths_of_a_second_input_count_from_its_own_first_tap():
    paths = Paths(np.array([3]), np.float32([[6.5, 9.25, 12]]), np.complex64([[1, 0.1j, 1e-3]]))
    fields = {"num_inputs": np.array([2])}
    frame = read_frame(*taps_messages(np.ones((1, 16), np.complex64), fields, paths))
    assert frame.path_delays == pytest.approx([1.25, 6.5])
    assert frame.path_db.round().tolist() == [-20, 0]


@pytest.mark.parametrize(("count", "delays", "levels"), [(3, [4.025, 4.5], [0, -20]), (0, [], [])])
def test_a_path_that_has_split_gets_one_mark(count, delays, levels):
    paths = Paths(np.array([count]), np.float32([[4.1, 4.5, 4]]), np.complex64([[0.25, 0.1, 0.75]]))
    frame = read_frame(*taps_messages(np.ones((1, 16), np.complex64), {}, paths))
    assert frame.path_delays == pytest.approx(delays) and frame.path_db.round().tolist() == levels


def test_without_a_qt_application_it_says_so():
    script = "from gnuradio import sparls; sparls.channel_viewer()"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "set Generate Options to QT GUI" in done.stderr

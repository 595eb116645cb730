# SPDX-License-Identifier: GPL-3.0-or-later
"""The Companion examples that clean up a received signal. One test, since grcc starts slowly."""

import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import soundfile

pytest.importorskip("gnuradio.qtgui")

ROOT = Path(__file__).resolve().parents[2]
NAMES = ("cancel_echo", "cancel_self_interference", "equalizer")
DRIVER = """
import json, time, numpy
from cancel_echo import cancel_echo
from cancel_self_interference import Qt, blocks, cancel_self_interference
from equalizer_flowgraph import equalizer_flowgraph

def listen(flowgraph, block, count):
    sink = blocks.vector_sink_c()
    flowgraph.connect(block, sink)
    flowgraph.start()
    while sink.nitems_read(0) < count:
        time.sleep(0.01)
    flowgraph.stop()
    flowgraph.wait()
    return sink

cancel_echo(delay=100).run()
application = Qt.QApplication([])
radio, receiver = cancel_self_interference(), equalizer_flowgraph()
left = numpy.var(listen(radio, radio.canceller, 60_000).data()[30_000:])
sink, frame = listen(receiver, receiver.equalizer, 20_000), numpy.array(receiver.frame)
start = next(t.offset for t in sink.tags() if str(t.key) == "corr_est" and t.offset > 8192)
print(json.dumps([left, numpy.var(sink.data()[start : start + len(frame)] - frame) / frame.var()]))
"""


def test_the_flowgraphs_compile_and_do_their_jobs(tmp_path):
    def output(*command, **settings):
        private = dict.fromkeys(("XDG_CONFIG_HOME", "XDG_RUNTIME_DIR"), str(tmp_path))
        environment = os.environ | private | settings
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    simulate = runpy.run_path(str(ROOT / "examples" / "echo_cancellation.py"))["simulate"]
    simulate(tmp_path / "far.wav", tmp_path / "mic.wav")
    files = [ROOT / "examples" / f"{name}.grc" for name in NAMES]
    output("grcc", "-o", tmp_path, *files, HOME=str(tmp_path), GRC_BLOCKS_PATH=str(ROOT / "grc"))
    report = output(sys.executable, "-c", DRIVER, QT_QPA_PLATFORM="offscreen")

    left, symbol_error = json.loads(report.splitlines()[-1])
    assert left == pytest.approx(1e-4 + 1e-5, rel=0.05)  # the tone and the noise
    assert symbol_error < 0.02
    mic, clean = (soundfile.read(tmp_path / name)[0] for name in ("mic.wav", "clean.wav"))
    assert len(clean) == len(mic)
    assert clean[len(mic) // 2 :].var() < 10**-2.5 * mic[len(mic) // 2 :].var()

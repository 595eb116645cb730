# SPDX-License-Identifier: GPL-3.0-or-later
"""The Companion blocks and the examples, through GNU Radio's own compiler."""

import os
import re
import runpy
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from blocks.flowgraphs import power_db, signals
from gnuradio import sparls
from gnuradio.sparls.filters import ALGORITHMS

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "examples"
NAMES = ["jakes_channel", "jakes_channel_qt", "two_captures", "mimo_sounder", "live_sounder"]
NAMES += ["sounder_qt", "radio_transmitter", "radio_sounder"]
SIGN_LMS = """
import numpy as np
from gnuradio import sparls

class SignLms(sparls.Filter):
    step = 0.01

    def update(self, taps, window, error):
        return taps + self.step * np.sign(error) * window
"""
# Two values for each live parameter. The variables that hold them are named as users name them.
LIVE = {
    "auto": {
        "auto_forgetting": ("forgetting", 0.99, 0.9),
        "track_frequency": ("track_frequency", True, False),
    },
    "sparls": {
        "forgetting": ("forgetting", 0.99, 0.9),
        "gamma": ("gamma", 30, 40),
        "noise_var": ("noise_var", 0.01, 0.02),
        "alpha": ("alpha", 0.001, 0.002),
        "iterations": ("iterations", 1, 2),
    },
    "rls": {"forgetting": ("forgetting", 0.99, 0.9)},
    "nlms": {"nlms_step": ("step", 0.5, 0.25)},
    "lms": {"lms_step": ("step", 0.001, 0.002)},
}
KINDS = [(name, kind) for name in ALGORITHMS for kind in ("complex", "float")]


def call(*command, cwd, **environment):
    environment = {**os.environ, **environment}
    done = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=environment,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def figures(output, label):
    return [float(value) for value in re.findall(rf"{label} +(-?[\d.]+(?:e-?\d+)?)", output)]


def every_estimator():
    """A flowgraph with an estimator of each algorithm and type, whose settings are variables."""
    blocks, connections = [], []

    def add(name, kind, **parameters):
        parameters = {key: str(value) for key, value in parameters.items()}
        blocks.append({"name": name, "id": kind, "parameters": parameters, "states": {}})

    variables = {name: first for live in LIVE.values() for name, first, _ in live.values()}
    for name, value in {**variables, "step": 0.001, "adapt": True, "reset": False}.items():
        add(name, "variable", value=value)
    for algorithm, kind in KINDS:
        name, live = f"{algorithm}_{kind}", {key: v[0] for key, v in LIVE[algorithm].items()}
        settings = {"num_taps": 4, "num_inputs": 2, "taps_stream": True, "decimation": 2, **live}
        settings["distortion"] = kind == "complex"
        controls = {"adapt": "adapt", "reset": "reset", "initial_taps": "[1] * 8"}
        add(name, "sparls_estimator", type=kind, algorithm=algorithm, **settings, **controls)
        add(f"{name}_source", "blocks_vector_source_x", type=kind, vector="[0] * 10", repeat=False)
        for port, vlen in enumerate((1, 1, 8)):
            add(f"{name}_{port}", "blocks_vector_sink_x", type=kind, vlen=vlen)
            connections.append([f"{name}_source", "0", name, str(port)])
            connections.append([name, str(port), f"{name}_{port}", "0"])
    add("mine", "epy_module", source_code=SIGN_LMS)
    expression = "mine.SignLms(4, step=0.02, dtype='float32')"
    add("custom", "sparls_estimator", type="float", algorithm="custom", expression=expression)
    add("ones", "blocks_vector_source_x", type="float", vector="[1] * 10", repeat=False)
    connections += [["ones", "0", "custom", port] for port in "01"]
    options = {"id": "every_estimator", "generate_options": "no_gui", "run_options": "run"}
    return {
        "options": {"parameters": options, "states": {}},
        "blocks": blocks,
        "connections": connections,
        "metadata": {"file_format": 1},
    }


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A folder with every example, compiled."""
    folder = tmp_path_factory.mktemp("grc")
    (folder / "every.grc").write_text(yaml.safe_dump(every_estimator()))
    files = [*(EXAMPLES / f"{name}.grc" for name in NAMES), "every.grc"]
    for old in Path(__file__).parent.glob("data/*_v1.grc"):
        (folder / old.name).write_text(old.read_text().replace("_flowgraph", "_v1_flowgraph"))
        files.append(old.name)
    compiler = sys.executable, shutil.which("grcc")  # this Python, which can import sparls
    call(
        *compiler,
        "-o",
        ".",
        *files,
        cwd=folder,
        HOME=str(folder),
        GRC_BLOCKS_PATH=str(ROOT / "grc"),
    )
    assert len(list(folder.glob("*_flowgraph.py"))) == len(files) - 1
    return folder


@pytest.fixture
def example(built, tmp_path, monkeypatch, capfd):
    """Run a script, or a compiled flowgraph, in this process, and return what it printed."""

    def run(name, *arguments):
        path = (built if name.endswith("_flowgraph") else EXAMPLES) / f"{name}.py"
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [str(path), *map(str, arguments)])
        monkeypatch.setattr(signal, "signal", lambda *_: None)  # keep pytest's Ctrl-C
        runpy.run_path(str(path), run_name="__main__")
        return capfd.readouterr().out

    return run


@pytest.mark.parametrize("form", ["", "_flowgraph"])
@pytest.mark.parametrize("name", ["jakes_channel", "mimo_sounder"])
def test_the_simulations_find_their_channels(example, name, form):
    nmse = figures(example(name + form), "NMSE")
    assert nmse and max(nmse) < -25


@pytest.mark.parametrize("form", ["", "_flowgraph", "_v1_flowgraph"])
def test_the_live_sounder_finds_the_paths_and_the_offset(example, form):
    output = example("live_sounder" + form)
    assert figures(output, "Carrier offset") == [pytest.approx(0.002, abs=1e-5)]
    for delay in sparls.JakesChannel(40, 4, 0, 0, seed=0).delays:
        assert str(5000 + delay) in output


@pytest.mark.parametrize("form", ["_flowgraph", "_v1_flowgraph"])
def test_two_captures_become_an_error_file_and_a_taps_file(example, tmp_path, form):
    x, d, _ = signals(20_000)
    x.tofile(tmp_path / "a.cf32")
    np.roll(d, 700).tofile(tmp_path / "b.cf32")
    example("two_captures" + form, "--ref", "a.cf32", "--rx", "b.cf32")
    assert power_db(np.fromfile(tmp_path / "error.cf32", np.complex64)[10_000:]) < -38
    assert sparls.read_taps(tmp_path / "taps.npz").taps.shape == (19, 32)


def test_every_algorithm_runs_and_follows_its_variables(built, monkeypatch):
    monkeypatch.syspath_prepend(built)
    flowgraph = runpy.run_path(str(built / "every_estimator.py"))["every_estimator"]()
    flowgraph.set_adapt(False)
    flowgraph.run()
    for algorithm, kind in KINDS:
        f = getattr(flowgraph, f"{algorithm}_{kind}").filter
        assert (type(f), f.dtype.kind, f.adapt) == (ALGORITHMS[algorithm], kind[0], False)
        assert np.ravel(getattr(flowgraph, f"{algorithm}_{kind}_2").data()).tolist() == [1] * 40
        for name, _, value in LIVE[algorithm].values():
            getattr(flowgraph, f"set_{name}")(value)
            assert f.parameters[name] == value
    assert flowgraph.auto_complex.filter.distortion and not flowgraph.auto_float.filter.distortion
    flowgraph.set_reset(True)
    assert not flowgraph.rls_float.taps().any()
    assert flowgraph.custom.taps() == pytest.approx([0.2, 0.18, 0.16, 0.14])


def test_companion_knows_every_algorithm_and_its_longest_filter():
    block = yaml.safe_load((ROOT / "grc" / "sparls_estimator.block.yml").read_text())
    (choice,) = (entry for entry in block["parameters"] if entry["id"] == "algorithm")
    assert choice["options"] == [*ALGORITHMS, "custom"]
    limits = [text[2:-1].strip() for text in block["asserts"] if "num_taps *" in text]
    for algorithm, kind in ALGORITHMS.items():
        for num_taps in (kind.max_taps // 2, kind.max_taps // 2 + 1):
            settings = {"algorithm": algorithm, "num_taps": num_taps, "num_inputs": 2}
            assert all(eval(limit, settings) for limit in limits) == (2 * num_taps <= kind.max_taps)


DRIVE_QT = """
import re, time
from PyQt5 import Qt
from jakes_channel_qt_flowgraph import jakes_channel_qt_flowgraph
from sounder_qt_flowgraph import sounder_qt_flowgraph

def wait_for(name, wanted, tolerance):
    deadline = time.monotonic() + 80
    while time.monotonic() < deadline:
        application.processEvents()
        time.sleep(0.02)
        shown = re.search(name + r" ([-+.,0-9]+)", text := window.viewer.widget.numbers.text())
        if shown and abs(float(shown[1].replace(",", "")) - wanted) < tolerance:
            return print(name)
    raise TimeoutError(text)

application = Qt.QApplication([])
for window, steps in [
    (jakes_channel_qt_flowgraph(), [("noise_db", "Residual", -10, 1)]),
    (sounder_qt_flowgraph(), [("offset_hz", "offset", -9000, 5), ("clock_ppm", "drift", -40, 1)]),
]:
    window.start()
    window.show()
    wait_for("Residual", -30, 1)
    for slider, name, value, tolerance in steps:
        getattr(window, f"_{slider}_win").d_widget.counter.setValue(value)
        wait_for(name, value, tolerance)
    window.close()
"""


def test_the_qt_examples_follow_their_sliders(built):
    settings = {"XDG_CONFIG_HOME": str(built), "QT_QPA_PLATFORM": "offscreen"}
    output = call(sys.executable, "-c", DRIVE_QT, cwd=built, **settings)
    assert output.split()[-2:] == ["offset", "drift"]

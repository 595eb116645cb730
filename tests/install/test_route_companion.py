# SPDX-License-Identifier: GPL-3.0-or-later
"""From this checkout's own environment to flowgraphs on the system's Python."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from install.newcomer import ROOT, SYSTEM_PYTHON, Newcomer

pytestmark = pytest.mark.install


@pytest.fixture(scope="module")
def user(tmp_path_factory):
    """Has run install-grc, and has the files that the examples read."""
    user = Newcomer(tmp_path_factory.mktemp("companion"))
    user.run(Path(sys.executable).with_name("sparls"), "install-grc")
    x = 0.1 * np.random.default_rng(0).standard_normal(20_000)
    d = 0.5 * np.roll(x, 6)
    for capture, sound, samples in (("ref", "far", x), ("rx", "mic", d)):
        samples.view(complex).astype(np.complex64).tofile(user.folder / f"{capture}.cf32")
        soundfile.write(user.folder / f"{sound}.wav", samples, 16_000)
    return user


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.grc")), ids=lambda path: path.stem)
def test_example_compiles_and_runs(user, example):
    user.run("grcc", "-o", example.stem, example)
    script = next(
        path for path in (user.folder / example.stem).glob("*.py") if "def main" in path.read_text()
    )
    if re.search(r"\b(uhd|soapy|audio)\.\w*(source|sink)\(", script.read_text()):
        compile(script.read_text(), script, "exec")  # to run it would look for a radio, and send
        return
    if "QApplication" in script.read_text():
        driver = Path(__file__).with_name("run_window.py")
        offscreen = {"QT_QPA_PLATFORM": "offscreen", "PYTHONPATH": str(script.parent)}
        output = user.run(SYSTEM_PYTHON, driver, script, env=offscreen)
        assert "running" in output.splitlines()
    else:
        output = user.run(SYSTEM_PYTHON, script)
    assert "Traceback" not in output
    assert "stopping the flowgraph" not in output

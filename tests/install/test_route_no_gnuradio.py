# SPDX-License-Identifier: GPL-3.0-or-later
import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from install.newcomer import SYSTEM_PYTHON, assert_told, run

pytestmark = pytest.mark.install


def find_python(*minors):
    """The first of these versions that is on PATH or under pyenv, or None."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for minor in minors:
        name = f"python3.{minor}"
        for python in filter(None, [shutil.which(name), *pyenv.glob(f"versions/*/bin/{name}")]):
            if not subprocess.run(
                [python, "-c", "import ensurepip"], capture_output=True
            ).returncode:
                return python
    return None


def install(user, base, *requirements):
    run(base, "-m", "venv", user.home / "venv")
    python, sparls = (user.home / "venv" / "bin" / name for name in ("python", "sparls"))
    run(python, "-m", "pip", "install", "--no-compile", *requirements)
    return python, sparls


def assert_estimates(user, sparls, *flags):
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((2, 40_000)).view(complex)
    d = np.convolve(x, [0, 0, 0.8j, 0, 0, 0.6])[: len(x)] + 0.01 * noise
    for name, samples in (("ref", x), ("rx", d)):
        samples.astype(np.complex64).tofile(user.folder / f"{name}.cf32")
    user.run(sparls, "estimate", "ref.cf32", "rx.cf32", "--out", "report", *flags)
    summary = json.loads((user.folder / "report" / "summary.json").read_text())
    assert summary["residual_db"] == pytest.approx(-40, abs=1)


def test_estimate_works_on_the_python_and_numpy_of_ubuntu_22_04(wheel, user):
    if not (base := find_python(10)):
        pytest.skip("there is no Python 3.10")
    python, sparls = install(user, base, wheel, "numpy==1.21.*")
    user.run(python, "-c", "import sigmf, soundfile, gnuradio.sparls.cli.study")
    assert_estimates(user, sparls, "--algorithm", "rls")  # the default is slow to compile


def test_filters_estimate_and_study_work_on_numpy_2(wheel, user):
    base = find_python(14, 13, 12, 11) or SYSTEM_PYTHON
    python, sparls = install(user, base, wheel, "numpy>=2")
    assert_estimates(user, sparls)

    cell = ("--taps", 16, "--paths", 2, "--noise-var", 1e-3, "--doppler", 0, "--samples", 600)
    user.run(sparls, "study", *cell, "--trials", 2, "--jobs", 1, "--only", "grid", "--out", "study")
    assert list((user.folder / "study").glob("*.csv"))

    output = user.run(python, "-c", "from gnuradio import sparls; sparls.estimator", status=1)
    assert_told(output, "the blocks need GNU Radio")
    output = user.run(sparls, "demo", status=1)
    assert "the blocks need GNU Radio" in output
    assert "Traceback" not in output
    assert_told(user.run(sparls, "doctor", status=1), "GNU Radio does not import")

    # Companion runs on another Python, and must not be handed this environment's NumPy.
    user.run(sparls, "install-grc")
    check = "from gnuradio import sparls; import numpy; print(numpy.__file__)"
    assert "venv" not in user.run(SYSTEM_PYTHON, "-c", check)

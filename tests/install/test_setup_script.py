# SPDX-License-Identifier: GPL-3.0-or-later
import os
import shutil

import pytest
from install.newcomer import QUICK_DEMO, SYSTEM_PYTHON, assert_demo_ran, assert_told, run

pytestmark = pytest.mark.install


def test_demo_sets_up_a_fresh_clone_once(clone, user):
    checkout = shutil.copytree(clone, user.home / "a clone")
    assert_told(user.run(checkout / "apps" / "sparls", status=1), "this checkout is not set up yet")
    # An environment that cannot see GNU Radio lies in the way, and its python3 is first on PATH.
    run(SYSTEM_PYTHON, "-m", "venv", "--without-pip", checkout / ".venv")
    env = os.environ | {"PATH": f"{checkout}/.venv/bin:{os.environ['PATH']}", "PIP_COMPILE": "0"}
    env.pop("PYTHON", None)

    output = run(checkout / "scripts" / "demo.sh", *QUICK_DEMO[1:], cwd=user.folder, env=env)
    assert_demo_ran(output, user.folder / "demo.png")
    assert len(list(checkout.glob(".venv.old-*/pyvenv.cfg"))) == 1
    assert "installing" not in run(checkout / "scripts" / "setup.sh", env=env)
    assert "gr-sparls" in user.run(checkout / "apps" / "sparls", "--version")
    assert run("git", "status", "--porcelain", cwd=checkout) == ""


def test_a_python_without_gnuradio_is_refused(clone):
    output = run(clone / "scripts" / "setup.sh", env=os.environ | {"PYTHON": "false"}, status=1)
    assert_told(output, "cannot import GNU Radio. Unset PYTHON")

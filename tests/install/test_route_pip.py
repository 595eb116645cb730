# SPDX-License-Identifier: GPL-3.0-or-later
import os
import tempfile
import zipfile
from pathlib import Path

import pytest
from install.newcomer import (
    QUICK_DEMO,
    SYSTEM_PYTHON,
    Newcomer,
    assert_complete,
    assert_demo_ran,
    assert_told,
    run,
)

pytestmark = pytest.mark.install
NOBODY = 65534


@pytest.fixture
def user():
    """In a folder that other accounts may read, which pytest's own is not."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        yield Newcomer(Path(folder))


def install(user, requirement):
    """A plain `pip install`, with no constraint, must leave the system's NumPy in use."""
    venv = user.home / "venv"
    python, numpy = venv / "bin" / "python", "import numpy; print(numpy.__file__)"
    run(SYSTEM_PYTHON, "-m", "venv", "--system-site-packages", venv)
    run(python, "-m", "pip", "install", "--no-compile", requirement)
    assert user.run(python, "-c", numpy) == user.run(SYSTEM_PYTHON, "-c", numpy)
    package = user.imported_from(python)
    assert package.is_relative_to(venv)
    assert_complete(package)
    return venv / "bin" / "sparls", package


def test_wheel_leaves_gnuradio_alone_and_declares_its_licence(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
        metadata = archive.read(next(name for name in names if name.endswith("METADATA")))
    assert all(name.startswith(("gnuradio/sparls/", "gr_sparls-")) for name in names)
    assert b"License-Expression: GPL-3.0-or-later" in metadata


def test_wheel_runs_read_only_with_no_cache_folder(wheel, user):
    sparls, package = install(user, wheel)
    user.folder.chmod(0o777)
    (user.home / ".gnuradio").symlink_to(user.folder)  # no flowgraph starts without this one
    run("chmod", "-R", "a-w", user.home)
    account = {"user": NOBODY, "group": NOBODY} if os.geteuid() == 0 else {}  # root writes anywhere
    output = user.run(sparls, *QUICK_DEMO, **account)
    assert_demo_ran(output, user.folder / "demo.png")
    assert_told(output, "it cannot be cached")
    assert not list(package.rglob("*.nbi"))


def test_git_url_serves_the_command_and_companion(clone, user):
    sparls, package = install(user, f"git+{clone.as_uri()}")
    assert_demo_ran(user.run(sparls, *QUICK_DEMO), user.folder / "demo.png")

    user.run(sparls, "install-grc")
    assert user.imported_from(SYSTEM_PYTHON) == package
    user.run("grcc", clone / "examples" / "jakes_channel.grc")
    user.run(SYSTEM_PYTHON, clone / "tests" / "install" / "qa_flowgraph.py")
    # What pip put into the environment comes along, but only for those who import the package.
    user.run(SYSTEM_PYTHON, "-c", "from gnuradio import sparls; import sigmf, soundfile")
    assert "venv" not in user.run(SYSTEM_PYTHON, "-c", "import gnuradio.gr, sys; print(sys.path)")

# SPDX-License-Identifier: GPL-3.0-or-later
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from gnuradio import gr
from gnuradio.sparls.installation import probe
from install.newcomer import ROOT, SYSTEM_PYTHON, WHERE, assert_told, run

pytestmark = pytest.mark.install
SPARLS = Path(sys.executable).with_name("sparls")


@pytest.fixture
def user(user):
    if "gnuradio/sparls" in user.run(
        SYSTEM_PYTHON, "-c", f"try: {WHERE}\nexcept ImportError: pass"
    ):
        pytest.skip("gr-sparls is installed for the whole system")
    return user


def test_doctor_finds_each_broken_link_and_undo_leaves_nothing(user):
    output = user.run(SPARLS, "doctor", status=1)
    assert_told(output, "Companion does not find", "flowgraphs cannot import gnuradio.sparls")
    assert not user.our_files()

    lines = user.run(SPARLS, "install-grc").splitlines()
    written = [Path(line.removeprefix("wrote ")) for line in lines if line.startswith("wrote ")]
    found = [path for path in user.our_files() if path.is_file() and path.suffix != ".pyc"]
    assert sorted(written) == found
    assert user.imported_from(SYSTEM_PYTHON) == ROOT / "python" / "sparls"

    written[0].write_text(written[0].read_text() + "# older\n")
    written[0].with_name("sparls_withdrawn.block.yml").write_text("id: sparls_withdrawn")
    assert_told(user.run(SPARLS, "doctor", status=1), "is from another version of gr-sparls")
    assert "sparls_withdrawn" in user.run(SPARLS, "install-grc").split("removed")[1]

    theirs = written[0].parents[1] / "my_block.block.yml"
    theirs.touch()
    assert user.run(SPARLS, "install-grc", "--undo").count("removed") == len(written)
    assert not user.our_files()
    assert theirs.exists()
    assert "nothing to undo" in user.run(SPARLS, "install-grc", "--undo")


def test_other_environments_do_not_see_the_link(user):
    user.run(SPARLS, "install-grc")
    run(SYSTEM_PYTHON, "-m", "venv", "--without-pip", "--system-site-packages", user.folder / "v")
    assert "ImportError" in user.run(user.folder / "v" / "bin" / "python", "-c", WHERE, status=1)


def test_doctor_sees_a_numpy_that_hides_the_systems(user):
    site = Path(user.run(SYSTEM_PYTHON, "-m", "site", "--user-site").strip())
    (site / "numpy-9.0.dist-info").mkdir(parents=True)
    (site / "numpy-9.0.dist-info" / "METADATA").write_text("Name: numpy\nVersion: 9.0\n")
    assert_told(user.run(SPARLS, "doctor", status=1), "hides the NumPy", "uninstall numpy")


def test_obstacles_get_one_clear_message(user):
    run(SYSTEM_PYTHON, "-m", "venv", "--without-pip", user.folder / "bare")
    (blocked := user.folder / "blocked" / ".local").parent.mkdir()
    blocked.touch()
    for arguments, env, message in [
        (["--python", "absent"], {}, "cannot run"),
        (["--python", "false"], {}, "is not a working Python"),
        (["--python", "bare/bin/python"], {}, "GNU Radio Companion is not installed for"),
        ([], {"PYTHONNOUSERSITE": "1"}, "ignores the user's site folder"),
        ([], {"HOME": str(blocked.parent)}, "cannot write"),
    ]:
        output = user.run(SPARLS, "install-grc", *arguments, env=env, status=1)
        assert_told(output, message)
        assert "Traceback" not in output


def test_a_companion_whose_settings_want_the_prefix_is_found(monkeypatch):
    class Config:
        def __init__(self, version, install_prefix, name=None, prefs=None):
            self.hier_block_lib_dir, self.block_paths = "mine", [install_prefix]

    monkeypatch.setitem(sys.modules, "gnuradio.grc.core.Config", SimpleNamespace(Config=Config))
    facts = probe.describe([])
    assert (facts["user_blocks"], facts["block_paths"]) == ("mine", [gr.prefix()])

# SPDX-License-Identifier: GPL-3.0-or-later
import shutil
import sys

import pytest
from install.newcomer import ROOT, Newcomer, run


@pytest.fixture
def user(tmp_path):
    return Newcomer(tmp_path)


@pytest.fixture(scope="session")
def clone(tmp_path_factory):
    """A repository with the working tree as it is now, so that builds leave the real one clean."""
    folder = tmp_path_factory.mktemp("source") / "gr-sparls"
    ignored = [line.strip("/") for line in (ROOT / ".gitignore").read_text().split()]
    shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(".git", *ignored))
    author = ("-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=0")
    for step in (("init",), ("add", "."), (*author, "commit", "-m", "Test")):
        run("git", *step, cwd=folder)
    return folder


@pytest.fixture(scope="session")
def wheel(clone, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder, clone)
    (built,) = folder.glob("*.whl")
    return built

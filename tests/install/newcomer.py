# SPDX-License-Identifier: GPL-3.0-or-later
"""A user with an empty home folder and a bare environment, far from the checkout."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SYSTEM_PYTHON = sys._base_executable
WHERE = "from gnuradio import sparls; print(sparls.__file__)"
# The lightest kernel, since every new copy of the package compiles its own.
QUICK_DEMO = ("demo", "--algorithm", "nlms", "--samples", 20_000)


def run(*command, status=0, **options):
    """Run a command that must end with ``status``, and return all that it printed."""
    done = subprocess.run(
        list(map(str, command)),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        **options,
    )
    assert done.returncode == status, done.stdout
    return done.stdout


class Newcomer:
    def __init__(self, folder):
        self.home, self.folder = folder / "my home", folder / "elsewhere"
        self.home.mkdir()
        self.folder.mkdir()
        # Some processors need the OPENBLAS settings for correct results.
        self.env = {name: value for name, value in os.environ.items() if "OPENBLAS" in name}
        self.env |= {"HOME": str(self.home), "PATH": os.environ["PATH"], "LANG": "C.UTF-8"}

    def run(self, *command, env=(), **options):
        return run(*command, cwd=self.folder, env=self.env | dict(env), **options)

    def imported_from(self, python):
        return Path(self.run(python, "-c", WHERE).splitlines()[-1]).parent

    def our_files(self):
        return sorted(path for path in self.home.rglob("*") if "sparls" in path.name)


def assert_complete(package):
    """Every module and block description of the checkout is in this installed package."""

    def names(folder, pattern):
        return sorted(path.relative_to(folder) for path in folder.rglob(pattern))

    assert names(package, "*.py") == names(ROOT / "python" / "sparls", "*.py")
    assert names(package / "grc", "*.yml") == names(ROOT / "grc", "*.yml") != []


def assert_demo_ran(output, picture):
    assert float(output.split("NMSE")[1].split()[0]) < -10
    assert picture.read_bytes().startswith(b"\x89PNG")


def assert_documented(message):
    page = " ".join((ROOT / "docs" / "install.md").read_text().split())
    assert message in page


def assert_told(output, *messages):
    """The user saw these messages, and the install page has them."""
    for message in messages:
        assert message in " ".join(output.split())
        assert_documented(message)

# SPDX-License-Identifier: GPL-3.0-or-later
"""Finds the Python that Companion runs on, and asks an interpreter what it can import."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

# Long enough for cold imports on a small board.
_TIMEOUT_SECONDS = 120
_SHEBANG_BYTES = 1024  # Longer than any first line that a kernel honours.


@dataclass(frozen=True)
class Interpreter:
    """What ``probe.py`` found."""

    executable: str
    version: str
    prefix: str
    user_site: str  # empty where it is disabled
    numpy_versions: list[str]  # every copy on the path: the one in use first, the system's last
    modules: dict[str, dict[str, str]]  # for each, either "error" or "version" and "file"
    sparls_origin: str = ""  # the file that `import gnuradio.sparls` starts from
    user_blocks: str = ""  # Companion's folder for the user's own blocks
    unwritable: str = ""  # that folder and the reason, if Companion fails to make it
    block_paths: list[str] = field(default_factory=list)
    has_gtk: bool = False

    def error(self, module: str) -> str:
        """Why a module does not import; empty if it does."""
        return self.modules[module].get("error", "")


def inspect(python: str, modules: Sequence[str], *, keep_pythonpath: bool = True) -> Interpreter:
    """Try some imports in a new process, where a crash does no harm."""
    environment = {k: v for k, v in os.environ.items() if keep_pythonpath or k != "PYTHONPATH"}
    script = Path(__file__).with_name("probe.py").read_text(encoding="utf-8")
    try:
        done = subprocess.run(
            [python, "-c", script, *modules],
            env=environment,
            cwd=os.sep,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_TIMEOUT_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        reason = error.strerror if isinstance(error, OSError) else "it does not answer"
        raise OSError(f"cannot run {python}: {reason}") from None
    try:
        return Interpreter(**json.loads(done.stdout.splitlines()[-1]))
    except (IndexError, ValueError, TypeError):
        reason = done.stderr.strip().rpartition("\n")[2] or f"exit status {done.returncode}"
        raise OSError(f"{python} is not a working Python 3.10 or later: {reason}") from None


def _companion_python() -> str:
    """The interpreter on the first line of Companion's launcher, else the one under ours."""
    base: str = getattr(sys, "_base_executable", sys.executable)
    launcher = shutil.which("gnuradio-companion") or shutil.which("grcc")
    if launcher is None:
        return base
    with open(launcher, "rb") as file:
        words = os.fsdecode(file.readline(_SHEBANG_BYTES)).removeprefix("#!").split()
    named = next((word for word in words if "python" in os.path.basename(word)), base)
    found = shutil.which(named) or base
    # `env python3` finds an activated virtual environment now, but not from the desktop's menu.
    activated = not os.path.isabs(named) and Path(found).parent == Path(sys.executable).parent
    return base if activated else found


def inspect_companion(python: str | None, modules: Sequence[str] = ()) -> Interpreter:
    """Inspect Companion's interpreter as the desktop's menu starts it: without PYTHONPATH.

    A GNU Radio built into its own prefix needs PYTHONPATH itself, and then it is kept.
    """
    python = os.path.abspath(shutil.which(python) or python) if python else _companion_python()
    modules = ["gnuradio.gr", *modules]
    found = inspect(python, modules, keep_pythonpath=False)
    if found.error("gnuradio.gr") and "PYTHONPATH" in os.environ:
        return inspect(python, modules)
    return found

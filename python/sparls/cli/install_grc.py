# SPDX-License-Identifier: GPL-3.0-or-later
"""``sparls install-grc``: make the blocks appear in GNU Radio Companion, and import there."""

import argparse
import os

from ..installation import registration
from ..installation.diagnosis import check_companion
from ..installation.interpreter import Interpreter, inspect_companion


def add_python_argument(parser: argparse.ArgumentParser) -> None:
    """Declare the flag that ``doctor`` has too."""
    parser.add_argument(
        "--python",
        metavar="PATH",
        help="the interpreter that Companion runs on (default: the one in its launcher)",
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    parser.add_argument("--undo", action="store_true", help="remove what this command wrote")
    add_python_argument(parser)


def run(args: argparse.Namespace) -> int:
    """Register this installation with Companion and check the result, or undo that."""
    companion = inspect_companion(args.python)
    if args.undo:
        removed = registration.remove(companion)
        print("\n".join(f"removed {path}" for path in removed) or "There is nothing to undo.")
        return 0
    _require_companion(companion)
    wrote = _register(companion)
    problems = [finding for finding in check_companion(args.python) if finding.cure]
    for problem in problems:
        print(problem)
    if any(problem.fatal for problem in problems):
        return 1
    print("The blocks are under [SPARLS] once Companion restarts or reloads its blocks.")
    if wrote:
        print("To undo: sparls install-grc --undo")
    return 0


def _require_companion(companion: Interpreter) -> None:
    if companion.unwritable:
        raise OSError(f"Companion cannot write {companion.unwritable}. Make that folder writable.")
    if not companion.user_blocks:
        raise ValueError(
            f"GNU Radio Companion is not installed for {companion.executable}. Install it "
            "(sudo apt install gnuradio), or name its interpreter with --python."
        )


def _register(companion: Interpreter) -> bool:
    """Write what Companion lacks, and remove what is stale. Say whether it lacked anything."""
    files = registration.plan(companion)
    for path, content in files.items():
        try:
            registration.write(path, content)
        except OSError as error:
            raise OSError(
                f"cannot write {path}: {error.strerror}. Make that folder writable and run this "
                "again; --undo removes what was written."
            ) from None
        print(f"wrote {path}")
    for path in registration.remove(companion, keep=frozenset(files)):
        print(f"removed {path}")
    if not files:
        print("Nothing to write: Companion finds this installation by itself.")
    elif user := os.environ.get("SUDO_USER"):
        print(f"These files serve one user. For {user}, run this without sudo.")
    return bool(files)

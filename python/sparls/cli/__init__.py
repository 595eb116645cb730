# SPDX-License-Identifier: GPL-3.0-or-later
"""The ``sparls`` command.

Each subcommand is a module here with ``add_arguments(parser)`` and ``run(args) -> int``. Only the
chosen one is imported. It reports a user's mistake by raising ValueError or OSError.
"""

import argparse
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

from .. import __version__

COMMANDS = {
    "demo": "track a simulated fading channel in a flowgraph, and draw the result",
    "estimate": "turn two recordings into a channel report",
    "study": "compare the filters by Monte Carlo simulation",
    "install-grc": "make the blocks appear in GNU Radio Companion",
    "doctor": "check the installation, and say how to mend it",
}
_INTERRUPTED = 128 + signal.SIGINT  # The shell's exit status for Ctrl-C.


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand and return its exit status."""
    # Read when NumPy loads. The matrices here are small, and further threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    argv = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(prog="sparls", description="Sparse adaptive filters.")
    parser.add_argument("--version", action="version", version=f"gr-sparls {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    parsers = {
        name: commands.add_parser(name, help=text, description=text)
        for name, text in COMMANDS.items()
    }
    name = parser.parse_args(argv[:1]).command  # Its flags are not declared yet.
    try:
        module = import_module(f".{name.replace('-', '_')}", __name__)
        module.add_arguments(parsers[name])
        return int(module.run(parser.parse_args(argv)))
    except (ValueError, OSError, ImportError, MemoryError) as error:
        print(f"sparls {name}: {_explain(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"sparls {name}: interrupted", file=sys.stderr)
        return _INTERRUPTED


def _explain(error: Exception) -> str:
    if isinstance(error, ModuleNotFoundError):
        return f"{error}; `sparls doctor` says how to get it"
    if isinstance(error, MemoryError) and not str(error):
        return "there is not enough memory"
    return str(error)

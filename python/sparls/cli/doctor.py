# SPDX-License-Identifier: GPL-3.0-or-later
"""``sparls doctor``: check the installation, and say how to mend it."""

import argparse
import sys

from .. import __version__
from ..installation.diagnosis import check_companion, check_this_python
from ..installation.registration import PACKAGE
from .install_grc import add_python_argument


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add_python_argument(parser)


def run(args: argparse.Namespace) -> int:
    """Print every finding, and fail if flowgraphs would."""
    print(f"gr-sparls {__version__} in {PACKAGE}")
    broken = 0
    for title, findings in (
        (f"This Python, {sys.executable}", check_this_python(args.python)),
        ("GNU Radio Companion", check_companion(args.python)),
    ):
        print(f"\n{title}", flush=True)
        for finding in findings:
            print(finding, flush=True)
            broken += finding.fatal
    print(f"\n{broken} to mend." if broken else "\nThe blocks are ready to use.")
    return 1 if broken else 0

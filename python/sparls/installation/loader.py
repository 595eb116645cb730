# SPDX-License-Identifier: GPL-3.0-or-later
"""Loads gr-sparls from a place that this interpreter does not search.

``sparls install-grc`` copies this file to where Companion's Python finds it as
``gnuradio.sparls``, and adds a call of ``load``. ``sparls install-grc --undo`` removes the copy.
"""

import os
import sys
from importlib import import_module, util


def load(package: str, dependencies: list[str]) -> None:
    """Put the real package in this module's place."""
    source = os.path.join(package, "__init__.py")
    spec = util.spec_from_file_location(__name__, source)
    if not os.path.exists(source) or spec is None or spec.loader is None:
        raise ImportError(
            f"gr-sparls is no longer at {package}. Run `sparls install-grc` from its new place."
        )
    # They go ahead of the system's packages, as in their own environment: a mix of the two sets
    # can split a library from its binary half. Only NumPy must be the one that GNU Radio needs.
    import_module("numpy")
    at = next(
        (i for i, folder in enumerate(sys.path) if folder.endswith("-packages")), len(sys.path)
    )
    sys.path[at:at] = [folder for folder in dependencies if folder not in sys.path]
    module = sys.modules[__name__] = util.module_from_spec(spec)
    spec.loader.exec_module(module)

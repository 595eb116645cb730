# SPDX-License-Identifier: GPL-3.0-or-later
"""Checks of each step from this Python to a block running in Companion, each with its cure."""

import re
import shlex
import shutil
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from . import registration
from .interpreter import Interpreter, inspect, inspect_companion

TOOL_LIBRARIES = ("matplotlib", "soundfile", "sigmf", "h5py", "joblib", "tqdm", "threadpoolctl")
_BLOCK_LIBRARIES = ("numba", "scipy")
_VIEWER_LIBRARIES = ("PyQt5.QtWidgets", "pyqtgraph")  # pyqtgraph takes the Qt that came first.
_OLDEST = {"numpy": "1.21", "numba": "0.56", "scipy": "1.8", "gnuradio.gr": "3.10"}
_TITLES = {"numpy": "NumPy", "numba": "Numba", "scipy": "SciPy", "gnuradio.gr": "GNU Radio"}
_GET_LIBRARY = "sudo apt install python3-{}"
_GET_GNURADIO = "sudo apt install gnuradio"


@dataclass(frozen=True)
class Finding:
    """The result of one check. It is sound if it needs no cure."""

    text: str
    cure: str = ""
    vital: bool = True  # whether flowgraphs fail without it

    @property
    def fatal(self) -> bool:
        return bool(self.cure) and self.vital

    def __str__(self) -> str:
        if not self.cure:
            return f"  ok    {self.text}"
        return f"  {'FAIL' if self.vital else 'warn'}  {self.text}\n        cure: {self.cure}"


def _release(version: str) -> list[int]:
    """Return the major and minor numbers of a version."""
    return [int(number) for number in re.findall(r"\d+", version)[:2]]


def _pip(python: Interpreter) -> str:
    return f"{shlex.quote(python.executable)} -m pip"


def _check_library(python: Interpreter, module: str, cure: str) -> Finding:
    title, found = _TITLES[module], python.modules[module]
    if error := python.error(module):
        return Finding(f"{title} does not import ({error})", cure)
    if _release(found["version"]) < _release(_OLDEST[module]):
        return Finding(
            f"{title} {found['version']} is too old",
            f"upgrade {Path(found['file']).parent} to {_OLDEST[module]} or later",
        )
    return Finding(f"{title} {found['version']}")


def _check_numpy(python: Interpreter) -> Finding:
    versions = python.numpy_versions
    has_gnuradio = "No module named" not in python.error("gnuradio.gr")
    if has_gnuradio and versions and _release(versions[0])[:1] != _release(versions[-1])[:1]:
        return Finding(
            f"NumPy {versions[0]} hides the NumPy {versions[-1]} that GNU Radio was built for",
            f"{_pip(python)} uninstall numpy",
        )
    return _check_library(python, "numpy", f"{_pip(python)} install numpy")


def check_this_python(companion_python: str | None) -> Iterator[Finding]:
    """What the ``sparls`` command and the user's scripts need."""
    python = inspect(sys.executable, [*_OLDEST, *TOOL_LIBRARIES])
    versions = python.numpy_versions
    install = f"{_pip(python)} install" + (f" numpy=={versions[-1]}" if versions else "")
    if sys.prefix == sys.base_prefix:  # distributions keep pip away from their own Python
        get_library = _GET_LIBRARY
        get_tools = "run scripts/setup.sh in the checkout, and use its .venv/bin/sparls"
    else:
        get_library = get_tools = f"{install} {{}}"

    get_gnuradio = f"{_GET_GNURADIO} (the filters, `estimate` and `study` work without it)"
    if python.error("gnuradio.gr"):
        other = inspect_companion(companion_python)
        if not other.error("gnuradio.gr"):
            get_gnuradio = (
                "install gr-sparls in an environment made with "
                f"`{shlex.quote(other.executable)} -m venv --system-site-packages`"
            )
    yield _check_numpy(python)
    for name in _BLOCK_LIBRARIES:
        yield _check_library(python, name, get_library.replace("{}", name))
    yield _check_library(python, "gnuradio.gr", get_gnuradio)
    if missing := [name for name in TOOL_LIBRARIES if python.error(name)]:
        yield Finding(
            f"`demo`, `estimate` and `study` lack {', '.join(missing)}",
            get_tools.replace("{}", " ".join(missing)),
            vital=False,
        )
    else:
        yield Finding("the libraries of `demo`, `estimate` and `study`")


def _check_descriptions(companion: Interpreter) -> Finding:
    ours, visible = registration.descriptions(), registration.visible_descriptions(companion)
    if missing := sorted(set(ours) - set(visible)):
        which = ", ".join(missing) if visible else "the [SPARLS] blocks"
        return Finding(f"Companion does not find {which}", "sparls install-grc")
    for name, path in visible.items():
        if path.read_bytes() != ours[name]:
            mendable = path.is_relative_to(companion.user_blocks)
            cure = "sparls install-grc" if mendable else f"uninstall the copy in {path.parent}"
            return Finding(f"{path} is from another version of gr-sparls", cure)
    folders = sorted({str(path.parent) for path in visible.values()})
    return Finding(f"finds the blocks in {', '.join(folders)}")


def _check_package(companion: Interpreter) -> Finding:
    error = companion.error("gnuradio.sparls")
    file = companion.modules["gnuradio.sparls"].get("file")
    if not file:
        reason = error or "it finds an empty folder"
        return Finding(f"flowgraphs cannot import gnuradio.sparls ({reason})", "sparls install-grc")
    if (folder := Path(file).resolve().parent) != registration.PACKAGE:
        return Finding(
            f"flowgraphs import another copy of gr-sparls, {folder}",
            "sparls install-grc; if this remains, uninstall that copy",
        )
    return Finding(f"flowgraphs import {folder}")


def check_companion(companion_python: str | None) -> Iterator[Finding]:
    """What Companion needs to show the blocks, and to run a flowgraph that has them."""
    # In this order, since the loader of gnuradio.sparls may bring the later ones with it.
    modules = ["numpy", "gnuradio.sparls", *_BLOCK_LIBRARIES, "gnuradio.sparls.blocks"]
    companion = inspect_companion(companion_python, [*modules, *_VIEWER_LIBRARIES])
    if companion.unwritable:
        yield Finding(f"Companion cannot write {companion.unwritable}", "make that folder writable")
    elif not companion.user_blocks:
        yield from _explain_absence(companion)
    else:
        yield from _check_application(companion)
        yield _check_descriptions(companion)
        yield from _check_imports(companion)


def _explain_absence(companion: Interpreter) -> Iterator[Finding]:
    reason = companion.error("gnuradio.gr") or "gnuradio.grc does not import"
    yield Finding(
        f"Companion is not installed for {companion.executable} ({reason})",
        f"{_GET_GNURADIO}, or name Companion's interpreter with --python",
    )
    if (numpy := _check_numpy(companion)).fatal and companion.numpy_versions:
        yield numpy


def _check_application(companion: Interpreter) -> Iterator[Finding]:
    """What Companion needs for itself."""
    yield Finding(f"runs on {companion.executable}")
    yield _check_library(companion, "gnuradio.gr", _GET_GNURADIO)
    if not shutil.which("gnuradio-companion"):
        yield Finding("gnuradio-companion is not on PATH", "add its folder to PATH", vital=False)
    if not companion.has_gtk:
        cure = "sudo apt install gir1.2-gtk-3.0"
        yield Finding("Companion's window cannot open without GTK 3", cure, vital=False)
    yield _check_numpy(companion)


def _check_imports(companion: Interpreter) -> Iterator[Finding]:
    """What a flowgraph imports, up to the first failure, which would explain the later ones."""
    libraries = [_check_library(companion, n, _GET_LIBRARY.format(n)) for n in _BLOCK_LIBRARIES]
    for finding in (_check_package(companion), *libraries):
        yield finding
        if finding.fatal:
            return
    if error := companion.error("gnuradio.sparls.blocks"):
        yield Finding(f"the blocks do not import ({error})", "install gr-sparls again")
    if error := next(filter(None, map(companion.error, _VIEWER_LIBRARIES)), ""):
        cure = "sudo apt install python3-pyqt5 python3-pyqtgraph"
        yield Finding(f"the Channel Viewer cannot open ({error})", cure, vital=False)

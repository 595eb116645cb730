# SPDX-License-Identifier: GPL-3.0-or-later
"""Each link from this Python to a block running in Companion, with the cure for a broken one."""

import re
import shlex
import shutil
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from . import links
from .interpreter import Interpreter, inspect, inspect_companion

_TOOL_LIBRARIES = ("scipy", "matplotlib", "soundfile", "sigmf", "joblib", "tqdm")
_OLDEST = {"numpy": "1.21", "numba": "0.56", "gnuradio.gr": "3.10"}
_TITLES = {"numpy": "NumPy", "numba": "Numba", "gnuradio.gr": "GNU Radio"}
_GET_GNURADIO = "sudo apt install gnuradio"


@dataclass(frozen=True)
class Finding:
    """The state of one link. It is sound if it needs no cure."""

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
    return [int(number) for number in re.findall(r"\d+", version)[:2]]


def _pip(python: Interpreter) -> str:
    return f"{shlex.quote(python.executable)} -m pip"


def _library(python: Interpreter, module: str, cure: str) -> Finding:
    title, found = _TITLES[module], python.modules[module]
    if error := python.error(module):
        return Finding(f"{title} does not import ({error})", cure)
    if _release(found["version"]) < _release(_OLDEST[module]):
        return Finding(
            f"{title} {found['version']} is too old",
            f"upgrade {Path(found['file']).parent} to {_OLDEST[module]} or later",
        )
    return Finding(f"{title} {found['version']}")


def _numpy(python: Interpreter) -> Finding:
    versions = python.numpy_versions
    has_gnuradio = "No module named" not in python.error("gnuradio.gr")
    if has_gnuradio and versions and _release(versions[0])[:1] != _release(versions[-1])[:1]:
        return Finding(
            f"NumPy {versions[0]} hides the NumPy {versions[-1]} that GNU Radio was built for",
            f"{_pip(python)} uninstall numpy",
        )
    return _library(python, "numpy", f"{_pip(python)} install numpy")


def check_this_python(companion_python: str | None) -> Iterator[Finding]:
    """What the ``sparls`` command and the user's scripts need."""
    python = inspect(sys.executable, [*_OLDEST, *_TOOL_LIBRARIES])
    versions = python.numpy_versions
    install = f"{_pip(python)} install" + (f" numpy=={versions[-1]}" if versions else "")
    if sys.prefix == sys.base_prefix:  # distributions keep pip away from their own Python
        get_numba = "sudo apt install python3-numba"
        get_tools = "run scripts/setup.sh in the checkout, and use its .venv/bin/sparls"
    else:
        get_numba, get_tools = f"{install} numba", f"{install} {{}}"

    get_gnuradio = f"{_GET_GNURADIO} (the filters, `estimate` and `study` work without it)"
    if python.error("gnuradio.gr"):
        other = inspect_companion(companion_python)
        if not other.error("gnuradio.gr"):
            get_gnuradio = (
                "install gr-sparls in an environment made with "
                f"`{shlex.quote(other.executable)} -m venv --system-site-packages`"
            )
    yield _numpy(python)
    yield _library(python, "numba", get_numba)
    yield _library(python, "gnuradio.gr", get_gnuradio)
    if missing := [name for name in _TOOL_LIBRARIES if python.error(name)]:
        yield Finding(
            f"`demo`, `estimate` and `study` lack {', '.join(missing)}",
            get_tools.replace("{}", " ".join(missing)),
            vital=False,
        )
    else:
        yield Finding("the libraries of `demo`, `estimate` and `study`")


def _descriptions(companion: Interpreter) -> Finding:
    ours, visible = links.descriptions(), links.visible_descriptions(companion)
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


def _package(companion: Interpreter) -> Finding:
    error = companion.error("gnuradio.sparls")
    file = companion.modules["gnuradio.sparls"].get("file")
    if not file:
        reason = error or "it finds an empty folder"
        return Finding(f"flowgraphs cannot import gnuradio.sparls ({reason})", "sparls install-grc")
    if (folder := Path(file).resolve().parent) != links.PACKAGE:
        return Finding(
            f"flowgraphs import another copy of gr-sparls, {folder}",
            "sparls install-grc; if this remains, uninstall that copy",
        )
    return Finding(f"flowgraphs import {folder}")


def check_companion(companion_python: str | None) -> Iterator[Finding]:
    """What Companion needs to show the blocks, and to run a flowgraph that has them."""
    # In this order, since the loader of gnuradio.sparls may bring Numba with it.
    modules = ["numpy", "gnuradio.sparls", "numba", "gnuradio.sparls.blocks"]
    companion = inspect_companion(companion_python, modules)
    if companion.unwritable:
        yield Finding(f"Companion cannot write {companion.unwritable}", "make that folder writable")
        return
    if not companion.user_blocks:
        reason = companion.error("gnuradio.gr") or "gnuradio.grc does not import"
        yield Finding(
            f"Companion is not installed for {companion.executable} ({reason})",
            f"{_GET_GNURADIO}, or name Companion's interpreter with --python",
        )
        if (numpy := _numpy(companion)).fatal and companion.numpy_versions:
            yield numpy
        return
    yield Finding(f"runs on {companion.executable}")
    yield _library(companion, "gnuradio.gr", _GET_GNURADIO)
    if not shutil.which("gnuradio-companion"):
        yield Finding("gnuradio-companion is not on PATH", "add its folder to PATH", vital=False)
    if not companion.has_gtk:
        cure = "sudo apt install gir1.2-gtk-3.0"
        yield Finding("Companion's window cannot open without GTK 3", cure, vital=False)
    yield _numpy(companion)
    yield _descriptions(companion)
    yield (package := _package(companion))
    if package.fatal:
        return
    yield (numba := _library(companion, "numba", "sudo apt install python3-numba"))
    if not numba.fatal and (error := companion.error(modules[-1])):
        yield Finding(f"the blocks do not import ({error})", "install gr-sparls again")

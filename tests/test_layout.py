# SPDX-License-Identifier: GPL-3.0-or-later
"""Imports point one way, and nothing loads a library that it does not need."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest
from gnuradio import sparls

PACKAGE = Path(sparls.__file__).parent
# Each imports only from those before it.
ORDER = [
    "checks",
    "kernels",
    "sync",
    "filters",
    "channels",
    "analysis",
    "equalization",
    "sounding",
    "taps_file",
    "captures",
    "blocks",
    "study",
    "installation",
    "cli",
]
HEAVY = {"matplotlib", "pyqtgraph", "PyQt5", "h5py", "soundfile", "sigmf", "joblib", "dask"}
HEAVY |= {"scipy.signal", "scipy.io"}


def imports(source, package):
    """Yield the full name of all that a module imports, at its top or inside its functions."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parent = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{parent}.{alias.name}" for alias in node.names)


def layer_of(name):
    """Return the layer of one of our modules or public names, or None for any other name."""
    if not name.startswith("gnuradio.sparls."):
        return None
    top = name.split(".")[2]
    return sparls._HOMES.get(top, top).split(".")[0]


def all_imports():
    """Yield (file, its layer, a name that it imports)."""
    for path in sorted(PACKAGE.rglob("*.py")):
        file = path.relative_to(PACKAGE)
        package = ".".join(("gnuradio.sparls", *file.parent.parts))
        for name in imports(path.read_text("utf-8"), package):
            yield file, Path(file.parts[0]).stem, name


def test_relative_lazy_and_public_imports_are_seen():
    source = "from .. import checks, estimator\ndef f():\n    from ..filters.rls import Rls"
    found = imports(source, "gnuradio.sparls.sync")
    assert list(map(layer_of, found)) == ["checks", "blocks", "filters"]


def test_every_package_has_its_place():
    layers = {Path(path.relative_to(PACKAGE).parts[0]).stem for path in PACKAGE.rglob("*.py")}
    assert layers - {"__init__"} <= set(ORDER)


def test_each_package_imports_only_from_those_before_it():
    rank = {layer: index for index, layer in enumerate(ORDER)}
    backward = [
        f"{file} imports {name}"
        for file, layer, name in all_imports()
        if rank.get(layer_of(name), -1) > rank.get(layer, -1)
    ]
    assert backward == []


def test_only_the_blocks_and_commands_import_gnu_radio():
    outside = [
        f"{file} imports {name}"
        for file, layer, name in all_imports()
        if layer not in ("blocks", "cli")
        and name.split(".")[0] in ("gnuradio", "pmt")
        and not layer_of(name)
    ]
    assert outside == []


@pytest.mark.parametrize(
    ("names", "unwanted"),
    [
        ("__version__", {"numpy", "gnuradio.gr"}),
        ("AutoSparls Sparls Rls Nlms Lms Filter JakesChannel", {"gnuradio.gr"}),
        (" ".join(n for n in sparls._HOMES if layer_of(f"gnuradio.sparls.{n}") == "blocks"), set()),
    ],
    ids=["package", "filters", "blocks"],
)
def test_no_needless_library_is_loaded(names, unwanted):
    wanted = [name for name in names.split() if name != "channel_viewer"]
    script = f"from gnuradio.sparls import {', '.join(wanted)}; import sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert (HEAVY | unwanted) & set(loaded) == set()

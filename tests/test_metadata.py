# SPDX-License-Identifier: GPL-3.0-or-later
"""The files that describe the project to other tools agree with it."""

import re
from importlib import metadata
from pathlib import Path

import pytest
import yaml
from gnuradio import sparls
from gnuradio.sparls.installation.diagnosis import TOOL_LIBRARIES

ROOT = Path(__file__).resolve().parents[1]


def load(name):
    return yaml.safe_load((ROOT / name).read_text("utf-8"))


@pytest.mark.parametrize("name", ["CITATION.cff", "MANIFEST.yml"])
def test_the_version_and_licence_are_the_packages(name):
    assert load(name)["version"] == sparls.__version__
    assert f'license = "{load(name)["license"]}"' in (ROOT / "pyproject.toml").read_text()


def test_the_manifest_has_the_types_that_the_module_index_joins():
    manifest = load("MANIFEST.yml")
    # Unquoted, 3.10 would be the number 3.1.
    for key in ("tags", "author", "copyright_owner", "dependencies", "gr_supported_version"):
        assert isinstance(manifest[key], list)
        assert all(isinstance(item, str) for item in manifest[key])


def test_doctor_and_cmake_look_for_every_dependency():
    required = {
        re.match(r"\w+", line)[0] for line in metadata.requires("gr-sparls") if ";" not in line
    }
    assert required == {"numpy", "numba", "scipy", *TOOL_LIBRARIES}
    listed = re.search(r"foreach\(module (.*)\)", (ROOT / "cmake" / "Python.cmake").read_text())
    assert set(listed[1].split()) == set(TOOL_LIBRARIES)

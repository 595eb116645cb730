# SPDX-License-Identifier: GPL-3.0-or-later
"""Every Python snippet of the manual runs as a reader would paste it: alone, in an empty folder."""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

pytestmark = pytest.mark.docs
ROOT = Path(__file__).resolve().parents[2]
FENCE = re.compile(r"^( *)```(?:python3?|py)\b[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def snippets():
    for page in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]):
        text = page.read_text("utf-8")
        for match in FENCE.finditer(text):
            line = text.count("\n", 0, match.start()) + 1
            yield pytest.param(textwrap.dedent(match[2]), id=f"{page.name}:{line}")


def test_the_snippets_are_found():
    assert any(snippet.id.startswith("README.md") for snippet in snippets())


@pytest.mark.parametrize("code", list(snippets()))
def test_snippet_runs(code, tmp_path):
    (script := tmp_path / "snippet.py").write_text(code, "utf-8")
    (folder := tmp_path / "empty").mkdir()
    done = subprocess.run(
        [sys.executable, script],
        cwd=folder,
        env=os.environ | {"MPLBACKEND": "Agg", "QT_QPA_PLATFORM": "offscreen"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    output = done.stdout + done.stderr
    assert done.returncode == 0, output
    # A block that fails ends its flowgraph, and the script goes on.
    assert "Traceback" not in output
    assert "stopping the flowgraph" not in output

# SPDX-License-Identifier: GPL-3.0-or-later
"""``sparls demo``."""

import re

import pytest
from gnuradio.sparls.cli import main
from matplotlib.image import imread


def nmse(capsys, *arguments):
    assert main(["demo", "--samples", "20000", *map(str, arguments)]) == 0
    output = capsys.readouterr().out
    assert float(re.search(r"Throughput +(\S+)", output)[1]) > 0
    return float(re.search(r"NMSE +(\S+)", output)[1])


def test_the_default_beats_nlms_and_is_drawn(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    default = nmse(capsys)
    assert default < -28
    assert default < nmse(capsys, "--algorithm", "nlms", "--out", "new/folder") - 6
    for picture in ("demo.png", "new/folder/demo.png"):
        assert imread(picture).std() > 0.05


def test_a_seed_repeats_and_no_noise_is_allowed(tmp_path, capsys):
    arguments = "--algorithm", "sparls", "--noise-var", 0, "--doppler", 0, "--out", tmp_path
    assert nmse(capsys, *arguments) == nmse(capsys, *arguments) < -40


def test_a_standard_link_is_scored_in_its_band(tmp_path, capsys):
    assert nmse(capsys, "--link", "hilly", "--out", tmp_path) < -30
    assert main(["demo", "--link", "hf", "--taps", "50"]) == 1
    assert "leave out --taps" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flag", "value", "complaint"),
    [
        ("--samples", "0", "--samples must be at least"),
        ("--paths", "101", "num_paths must be"),
        ("--doppler", "50", "cycles a sample"),
        ("--link", "LTE", "choose from LTE EVA 70 Hz"),
        ("--seed", "-1", "seed must be"),
        ("--out", "demo.txt", "--out must be"),
    ],
)
def test_a_mistake_gets_one_line(flag, value, complaint, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", flag, value]) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert complaint in line
    assert not list(tmp_path.iterdir())

# SPDX-License-Identifier: GPL-3.0-or-later
"""The channel's profiles, as Companion offers them."""

import os
import runpy
import subprocess
from pathlib import Path

import numpy as np
import yaml
from gnuradio.sparls.channels import LINKS, draw_link, link_name

GRC = Path(__file__).resolve().parents[2] / "grc"
PROFILE = yaml.safe_load((GRC / "sparls_jakes_channel.block.yml").read_text())["parameters"][0]


def test_the_menu_has_every_link_with_its_length():
    names = [link_name(option) for option in PROFILE["options"][2:]]
    assert names == list(LINKS)
    assert PROFILE["option_labels"][2:] == [f"{n} ({LINKS[n].num_taps} taps)" for n in names]


def test_each_kind_of_profile_compiles_and_follows_its_sliders(tmp_path):
    def block(name, kind, **parameters):
        return {"name": name, "id": kind, "parameters": parameters, "states": {}}

    blocks = [block("speed", "variable", value="0.01"), block("source", "blocks_null_source")]
    connections = []
    for name in ("random", "custom", "hf"):
        blocks.append(
            block(f"{name}_channel", "sparls_jakes_channel", profile=name, doppler="speed")
        )
        blocks.append(block(f"{name}_sink", "blocks_null_sink"))
        connections.append(["source", "0", f"{name}_channel", "0"])
        connections.append([f"{name}_channel", "0", f"{name}_sink", "0"])
    options = {"parameters": {"id": "top", "generate_options": "no_gui"}, "states": {}}
    flowgraph = {"options": options, "blocks": blocks, "connections": connections}
    (tmp_path / "top.grc").write_text(yaml.safe_dump(flowgraph | {"metadata": {"file_format": 1}}))
    environment = os.environ | {"HOME": str(tmp_path), "GRC_BLOCKS_PATH": str(GRC)}
    subprocess.run(["grcc", "-o", ".", "top.grc"], cwd=tmp_path, env=environment, check=True)

    top = runpy.run_path(str(tmp_path / "top.py"))["top"]()
    top.set_speed(0.02)
    random, custom, hf = (
        b.channel for b in (top.random_channel, top.custom_channel, top.hf_channel)
    )
    assert (random.doppler, custom.doppler, hf.doppler) == (0.02, 0.02, 1 / 9600)
    assert (random.num_paths, custom.delays.tolist()) == (5, [12, 20.4, 47.75])
    np.testing.assert_array_equal(hf.delays, draw_link("hf", 30, 0, 100).delays)

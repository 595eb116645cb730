# SPDX-License-Identifier: GPL-3.0-or-later
"""The first cases of the sweep in benchmarks/captures.py."""

import pytest
from gnuradio.sparls import estimate_channel
from synthetic_captures import paths_are_true, random_scene


@pytest.mark.parametrize("seed", [*range(5), 88])  # the last has two slips close together
def test_the_residual_is_the_noise_and_the_paths_are_true(seed):
    scene = random_scene(seed)
    ref, rx, added = scene.make()
    summary = estimate_channel(ref, rx, loop=bool(scene.period)).summary
    floor = scene.measured_floor_db(rx, added, summary)
    assert summary["residual_db"] == pytest.approx(floor, abs=1.5)
    assert summary["frequency_offset"] == pytest.approx(scene.offset, abs=1e-6)
    assert [slip["dropped"] for slip in summary["slips"]] == [n for _, n in sorted(scene.drops)]
    if scene.has_exact_paths:
        assert paths_are_true(scene, summary)

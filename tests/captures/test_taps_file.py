# SPDX-License-Identifier: GPL-3.0-or-later
from pathlib import Path

import numpy as np
import pytest
from gnuradio.sparls import read_taps
from gnuradio.sparls.taps_file import TapsWriter
from hypothesis import given
from hypothesis.extra.numpy import array_shapes, arrays
from hypothesis.strategies import sampled_from

VERSION_1 = Path(__file__).with_name("data") / "taps_v1.npz"


def test_a_file_of_version_1_still_reads():
    history = read_taps(VERSION_1)
    assert history.taps.tolist() == [[1, 2j, 0], [1, 3j, -1]]
    assert history.offsets.tolist() == [1024, 2048]
    assert (history.delay_samples, history.sample_rate) == (-2, 1e6)


@given(arrays(sampled_from([np.complex64, np.float32]), array_shapes(min_dims=2, max_dims=3)))
def test_numpy_reads_what_was_appended(tmp_path_factory, taps):
    path = tmp_path_factory.mktemp("taps") / "taps.npz"
    with TapsWriter(path) as writer:
        for index, row in enumerate(taps):
            writer.append(row, 2**40 + index)
            writer.flush()
    with np.load(path) as stored, np.load(VERSION_1) as model:
        assert sorted(stored) == sorted(model)
        assert (stored["taps"].shape, stored["taps"].tobytes()) == (taps.shape, taps.tobytes())
        assert stored["offsets"][-1] == 2**40 + len(taps) - 1
    assert read_taps(path).sample_rate is None


def test_a_failed_writer_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "taps.npz"
    path.write_bytes(VERSION_1.read_bytes())
    with pytest.raises(ValueError, match="shape"), TapsWriter(path) as writer:
        writer.append([1, 2], 1)
        writer.append([1, 2, 3], 2)
    assert path.read_bytes() == VERSION_1.read_bytes()
    assert list(tmp_path.iterdir()) == [path]


def test_a_later_version_asks_for_an_upgrade(tmp_path):
    np.savez(tmp_path / "taps.npz", format_version=2)
    with pytest.raises(ValueError, match="format_version 2; upgrade"):
        read_taps(tmp_path / "taps.npz")


@pytest.mark.parametrize("size", [0, 100, -30])
def test_a_cut_file_is_refused(size, tmp_path):
    (tmp_path / "taps.npz").write_bytes(VERSION_1.read_bytes()[:size])
    with pytest.raises(ValueError, match="not a whole taps file"):
        read_taps(tmp_path / "taps.npz")

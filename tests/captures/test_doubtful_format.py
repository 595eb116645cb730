# SPDX-License-Identifier: GPL-3.0-or-later
"""What the alignment says of files that were read as the wrong type."""

import numpy as np
import pytest
from formats.samples import SIGNAL
from gnuradio.sparls import align, read_capture
from synthetic_captures import Scene


def test_white_i_and_q_read_as_real_get_a_warning(tmp_path):
    paths = tmp_path / "ref.cf32", tmp_path / "rx.bin"
    for path, values in zip(paths, Scene(length=3000).make(), strict=False):
        values.tofile(path)
    ref, rx = (read_capture(path, "f32") for path in paths)
    assert "try --format cf32" in align(ref, rx).warnings[0]


def test_an_error_names_the_doubt_about_the_type(tmp_path):
    SIGNAL.tofile(path := tmp_path / "a.bin")
    with pytest.raises(ValueError, match=r"at least 64.*more like cf32 than cs16"):
        align(read_capture(path, "cs16"), np.arange(10.0))

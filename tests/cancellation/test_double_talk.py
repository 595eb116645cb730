# SPDX-License-Identifier: GPL-3.0-or-later
"""AutoSparls on recorded speech, against SpeexDSP and Nlms."""

import ctypes.util

import echo
import numpy as np
import pytest
from gnuradio.sparls import Nlms


@pytest.fixture
def speech(recordings):
    return echo.read_call(*(recordings / f"speaker-mic/test_{end}.wav" for end in ("lpb", "mic")))


@pytest.mark.skipif(not ctypes.util.find_library("speexdsp"), reason="needs libspeexdsp-dev")
@pytest.mark.parametrize("moves", [False, True])
@pytest.mark.parametrize("talker_db", [-8, 8])
def test_it_is_ahead_of_speexdsp_and_never_adds_echo(speech, talker_db, moves):
    call = echo.double_talk(speech, 5, talker_db, moves)
    output = echo.ours(call)
    assert call.erle_db(output) > echo.peer_erle_db(call, echo.peer(call)) + 2
    assert call.loudest_db(output) < 1


def test_it_learns_a_real_room_nearly_as_soon_as_nlms(speech):
    nlms = Nlms(echo.NUM_TAPS, step=0.7, dtype=np.float32).process(speech.far, speech.mic)
    assert speech.erle_db(echo.ours(speech)) > speech.erle_db(nlms) - 2

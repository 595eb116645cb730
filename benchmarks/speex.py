# SPDX-License-Identifier: GPL-3.0-or-later
"""SpeexDSP's echo canceller, with no suppressor after it: the peer for acoustic echo."""

import ctypes
import ctypes.util

import numpy as np

FRAME = 256
_SET_SAMPLING_RATE = 24  # a request of speex_echo_ctl


def cancel(far: np.ndarray, mic: np.ndarray, num_taps: int, rate: int) -> np.ndarray:
    """The microphone's signal without the echo. SpeexDSP takes 16 bits, so half their range."""
    if (name := ctypes.util.find_library("speexdsp")) is None:
        raise ImportError("SpeexDSP is missing: apt-get install libspeexdsp-dev")
    library, scale = ctypes.CDLL(name), 2**14 / np.abs([far, mic]).max()
    library.speex_echo_state_init.restype = ctypes.c_void_p
    library.speex_echo_cancellation.argtypes = [ctypes.c_void_p] * 4
    state = ctypes.c_void_p(library.speex_echo_state_init(FRAME, num_taps))
    library.speex_echo_ctl(state, _SET_SAMPLING_RATE, ctypes.byref(ctypes.c_int(rate)))
    rows = np.pad(np.rint([mic * scale, far * scale, 0 * mic]), ((0, 0), (0, -len(mic) % FRAME)))
    rows = rows.astype(np.int16)
    first, row = rows.ctypes.data, rows.strides[0]
    for at in range(first, first + row, FRAME * rows.itemsize):
        library.speex_echo_cancellation(state, at, at + row, at + 2 * row)
    library.speex_echo_state_destroy(state)
    return rows[2, : len(mic)] / scale

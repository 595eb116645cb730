# SPDX-License-Identifier: GPL-3.0-or-later
"""Run a Qt flowgraph that grcc wrote until each of our blocks in it has taps, and then quit."""

import runpy
import sys
import time

from PyQt5 import Qt


def poll():
    for window in Qt.QApplication.topLevelWidgets():
        ours = [
            b for b in vars(window).values() if type(b).__module__.startswith("gnuradio.sparls")
        ]
        if ours and all(b.failure is None and b.taps().any() for b in ours if hasattr(b, "taps")):
            print("running")
            window.close()
            Qt.QApplication.quit()
    if time.monotonic() > deadline:
        Qt.QApplication.quit()


def watched(_=None):
    global deadline
    deadline = time.monotonic() + 60
    timer = Qt.QTimer()
    timer.timeout.connect(poll)
    timer.start(200)
    return event_loop()


event_loop, Qt.QApplication.exec_ = Qt.QApplication.exec_, watched
runpy.run_path(sys.argv.pop(), run_name="__main__")

# SPDX-License-Identifier: GPL-3.0-or-later
"""Take the docs' pictures of the examples. It needs a display, such as that of xvfb-run."""

import argparse
import os
import runpy
import subprocess
import tempfile
from functools import partial
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = ROOT / "examples"
FLOWGRAPHS = ["sounder_qt", "radio_sounder"]
WINDOWS = {"sounder_qt": "viewer", "jakes_channel_qt": "jakes_channel_qt"}  # and their pictures


def draw_flowgraphs(names: list[str], out: Path) -> None:
    """As Companion's own Screen Capture does."""
    import gi

    gi.require_versions({"Gtk": "3.0", "PangoCairo": "1.0"})
    from gi.repository import Gtk
    from gnuradio import gr
    from gnuradio.grc.gui.Platform import Platform  # first, or Companion's imports go in a circle

    # isort: split
    from gnuradio.grc.gui.Application import Application
    from gnuradio.grc.gui.Utils import make_screenshot

    platform = Platform(version=gr.version(), prefs=gr.prefs(), install_prefix=gr.prefix())
    platform.build_library()
    application = Application([], platform)
    application.register()
    application.activate()  # opens the main window, which a flowgraph needs
    for name in names:
        flowgraph = platform.make_flow_graph(str(EXAMPLES / f"{name}.grc"))
        flowgraph.drawing_area = Gtk.DrawingArea()
        flowgraph.drawing_area.zoom_factor = 1.0
        flowgraph.update()
        make_screenshot(flowgraph, str(out / f"{name}_flowgraph.png"))


def draw_windows(names: list[str], out: Path) -> None:
    """Run Qt examples at their opening size, until the history is full. Move an echo on the way."""
    from PyQt5 import Qt

    application = Qt.QApplication([])
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run(["grcc", "-o", folder, EXAMPLES / f"{name}.grc"], check=True)
            os.environ["XDG_CONFIG_HOME"] = folder  # the window saves its size
            window = runpy.run_path(f"{folder}/{name}_flowgraph.py")[f"{name}_flowgraph"]()
            window.start()
            window.show()
            if name == "sounder_qt":
                move = partial(window._echo_win.d_widget.counter.setValue, 36)
                Qt.QTimer.singleShot(7000, move)
            Qt.QTimer.singleShot(12000, application.quit)
            application.exec_()
            window.grab().save(str(out / f"{WINDOWS.get(name, name)}.png"))
            window.close()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["flowgraphs", "windows"])
    parser.add_argument("names", nargs="*", help="which examples")
    parser.add_argument("--out", type=Path, default=ROOT / "docs" / "images")
    args = parser.parse_args()
    os.environ["GRC_BLOCKS_PATH"] = str(ROOT / "grc")
    if args.what == "windows":
        draw_windows(args.names or list(WINDOWS), args.out)
    else:
        draw_flowgraphs(args.names or FLOWGRAPHS, args.out)

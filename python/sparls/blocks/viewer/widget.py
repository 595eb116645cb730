# SPDX-License-Identifier: GPL-3.0-or-later
"""The viewer's three plots and its line of numbers. Only this file imports Qt."""

import html
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from PyQt5 import QtCore, QtWidgets  # before pyqtgraph, which then takes GNU Radio's Qt

# isort: split
import pyqtgraph as pg

from .frame import Frame, decibels

RANGE_DB = 60  # of the delay profile's axis, and of the colours
_HISTORY_SECONDS, _ROWS = 10, 100  # of the profile over time
_COLUMNS = 1024  # the most points in a curve. A longer response is drawn by its peaks.
_LABELS = 12  # the strongest paths get their delay written beside them
_COLOURS = ("#1f6fb5", "#2a9d58", "#8d55b8", "#b8860b")  # of the inputs, in turn
_PATH, _TRUTH, _INK = "#d1381f", "#c4c4c4", "#222222"


class _Canvas(pg.GraphicsLayoutWidget):
    """Times its painting, which Qt does some time after a frame has been set."""

    seconds = 0.0

    def paintEvent(self, event: Any) -> None:
        began = time.thread_time()
        super().paintEvent(event)
        self.seconds = time.thread_time() - began


class ChannelWidget(QtWidgets.QWidget):
    """Shows one `Frame` at a time."""

    def __init__(self, sample_rate: float | None, title: str) -> None:
        if not isinstance(QtWidgets.QApplication.instance(), QtWidgets.QApplication):
            raise RuntimeError(
                "the channel viewer needs a Qt application: in Companion set Generate Options to "
                "QT GUI, and in a script make a QApplication first"
            )
        super().__init__()
        self._title = f"<b>{html.escape(title)}</b> &nbsp; " if title else ""
        self.numbers = QtWidgets.QLabel(self._title + "Waiting for a <i>taps</i> message")
        self.numbers.setTextFormat(QtCore.Qt.TextFormat.RichText)
        self.numbers.setSizePolicy(QtWidgets.QSizePolicy.Ignored, QtWidgets.QSizePolicy.Fixed)
        self._canvas = _Canvas()
        self._canvas.setBackground("w")
        self._canvas.setMinimumSize(860, 520)
        layout = QtWidgets.QVBoxLayout(self)
        layout.addWidget(self.numbers)
        layout.addWidget(self._canvas)

        self._profile = self._plot("Power delay profile", "Power (dB)", 0, 0, colspan=2)
        self._waterfall = self._plot("Profile over time", "Seconds ago", 1, 0)
        self._response = self._plot("Frequency response", "Gain (dB)", 1, 1)
        self._add_profile_items()
        self._image = pg.ImageItem(axisOrder="row-major")
        self._image.setLookupTable(pg.colormap.get("viridis").getLookupTable(nPts=256))
        self._waterfall.addItem(self._image)
        self._waterfall.showGrid(x=False, y=False)
        self._curves: dict[tuple[Any, int], Any] = {}
        self._top, self._rows, self._row_time = -np.inf, np.zeros((0, 0)), 0
        self.set_sample_rate(sample_rate)

    def _plot(self, title: str, left: str, row: int, column: int, **span: int) -> Any:
        plot = self._canvas.addPlot(row, column, **span)
        plot.setTitle(title, color=_INK)
        plot.setLabel("left", left)
        plot.showGrid(x=True, y=True, alpha=0.12)
        plot.setMenuEnabled(False)
        plot.hideButtons()
        for side in ("left", "bottom"):
            plot.getAxis(side).setPen(_INK)
            plot.getAxis(side).setTextPen(_INK)
        return plot

    def _add_profile_items(self) -> None:
        self._stems = pg.PlotCurveItem(pen=pg.mkPen(_PATH), connect="pairs")
        self._marks = pg.ScatterPlotItem(size=8, pen=None, brush=_PATH)
        self._true_marks = pg.ScatterPlotItem(size=15, pen=pg.mkPen("#666666"), brush=None)
        self._labels = [pg.TextItem(color=_PATH, anchor=(0.5, 1.2)) for _ in range(_LABELS)]
        for item in (self._true_marks, self._stems, self._marks, *self._labels):
            item.setZValue(2)
            self._profile.addItem(item)

    def showEvent(self, event: Any) -> None:
        """Grow the window to fit. Companion puts everything in a scroll area, which opens small."""
        window: Any = self.window()
        for area in window.findChildren(QtWidgets.QScrollArea):
            wanted = area.widget().minimumSizeHint() + QtCore.QSize(60, 60)
            fitting = wanted.boundedTo(window.screen().availableSize())
            window.resize(window.size().expandedTo(fitting))

    def set_sample_rate(self, sample_rate: float | None) -> None:
        """Choose the units of the axes."""
        self._rate, self._layout = sample_rate, None
        self._per_sample = 1e6 / sample_rate if sample_rate else 1.0
        for plot in (self._profile, self._waterfall):
            plot.setLabel("bottom", f"Delay from tap 0 ({'µs' if sample_rate else 'samples'})")
            plot.getAxis("bottom").enableAutoSIPrefix(False)
        self._response.getAxis("bottom").enableAutoSIPrefix(bool(sample_rate))
        self._response.setLabel("bottom", "Frequency", "Hz" if sample_rate else "cycles a sample")

    def call_regularly(self, function: Callable[[], float]) -> None:
        """Call a function on Qt's thread, each time after as many seconds as it has returned."""
        timer = QtCore.QTimer(self)
        timer.timeout.connect(lambda: timer.setInterval(round(1000 * function())))
        timer.start(0)

    @property
    def paint_seconds(self) -> float:
        """The processor time that the last painting took."""
        return self._canvas.seconds

    def marked_delays(self) -> np.ndarray:
        """Where the marks of the paths stand on the delay axis."""
        return np.array(self._marks.getData()[0])

    def draw(self, frame: Frame, truth: Frame | None) -> None:
        """Show a frame."""
        shift = -frame.numbers.get("delay", 0.0)  # a sounder's tap 0 is not the truth's
        levels = decibels(frame.taps)
        self._scale(frame, max(levels.max(), frame.path_db.max(initial=-np.inf)))
        for curve in self._curves.values():
            curve.setVisible(False)
        for k, taps in enumerate(frame.taps):
            self._draw_taps(k, taps, 0.0, _COLOURS[k % len(_COLOURS)], 1)
        if truth is not None:
            self._draw_taps(-1, truth.taps[0], shift, _TRUTH, 4)
        self._draw_paths(frame, truth, shift)
        self._scroll(_thinned(levels.max(axis=0))[1], levels.shape[1])
        self.numbers.setText(self._title + " &nbsp;│&nbsp; ".join(self._describe(frame, truth)))
        if self._profile.titleLabel.text != (legend := _legend(truth is not None)):
            self._profile.setTitle(legend, color=_INK)

    def _scale(self, frame: Frame, peak: float) -> None:
        """Set the axes, but only when they no longer suit, so that a user's zoom stays."""
        if peak > -300 and not self._top - 30 < peak < self._top - 4:
            self._top, self._layout = 10 * np.ceil(peak / 10 + 0.8), None
        self._top = self._top if np.isfinite(self._top) else 10.0
        size, rate = frame.taps.shape[1], self._rate or 1
        if self._layout != (layout := (size, frame.taps.dtype)):
            self._layout = layout  # type: ignore[assignment]
            delays = -0.5 * self._per_sample, (size - 0.5) * self._per_sample
            band = -rate / 2 * np.iscomplexobj(frame.taps), rate / 2
            self._profile.setRange(xRange=delays, yRange=(self._floor, self._top), padding=0)
            self._waterfall.setRange(xRange=delays, yRange=(0, _HISTORY_SECONDS), padding=0)
            self._waterfall.invertY()
            self._response.setRange(xRange=band, yRange=(self._top - 45, self._top + 5), padding=0)

    @property
    def _floor(self) -> float:
        return self._top - RANGE_DB

    def _draw_taps(self, key: int, taps: np.ndarray, shift: float, colour: str, width: int) -> None:
        at, levels = _thinned(decibels(taps))
        size = max(512, 2 * len(taps))
        bins, gains = _thinned(decibels(np.fft.fftshift(np.fft.fft(taps, size))))
        for plot, x, y in (
            (self._profile, (at + shift) * self._per_sample, levels),
            (self._response, (bins / size - 0.5) * (self._rate or 1), gains),
        ):
            if (plot, key) not in self._curves:
                self._curves[plot, key] = pg.PlotCurveItem(pen=pg.mkPen(colour, width=width))
                self._curves[plot, key].setZValue(key >= 0)
                plot.addItem(self._curves[plot, key])
            self._curves[plot, key].setData(x, np.maximum(y, self._floor - 5), antialias=width == 1)
            self._curves[plot, key].setVisible(True)

    def _draw_paths(self, frame: Frame, truth: Frame | None, shift: float) -> None:
        delays, levels = frame.path_delays * self._per_sample, frame.path_db
        self._marks.setData(delays, levels)
        ends = np.column_stack([np.full(len(levels), self._floor), levels])
        self._stems.setData(delays.repeat(2), ends.ravel(), connect="pairs")
        true = (
            ((truth.path_delays + shift) * self._per_sample, truth.path_db) if truth else ([], [])
        )
        self._true_marks.setData(*true)
        apart = frame.taps.shape[1] * self._per_sample / 30  # about a label's width
        written: list[int] = []
        for k in np.argsort(-levels)[: 4 * _LABELS]:
            if all(abs(delays[k] - delays[other]) > apart for other in written):
                written.append(k)
        for label, k in zip(self._labels, written, strict=False):
            label.setText(f"{delays[k]:.{max(0, 1 - int(np.floor(np.log10(self._per_sample))))}f}")
            label.setPos(delays[k], levels[k])
        for index, label in enumerate(self._labels):
            label.setVisible(index < len(written))

    def _scroll(self, levels: np.ndarray, size: int) -> None:
        if self._rows.shape != (_ROWS, len(levels)):
            self._rows, self._row_time = np.full((_ROWS, len(levels)), -400.0), -1
        now = int(time.monotonic() * _ROWS / _HISTORY_SECONDS)
        passed = 1 if self._row_time < 0 else min(now - self._row_time, _ROWS)
        self._rows, self._row_time = np.roll(self._rows, passed, axis=0), now
        self._rows[: max(passed, 1)] = levels
        self._image.setImage(self._rows, levels=(self._floor + 10, self._top - 10))
        width = self._per_sample
        self._image.setRect(QtCore.QRectF(-width / 2, 0, size * width, _HISTORY_SECONDS))

    def _describe(self, frame: Frame, truth: Frame | None) -> list[str]:
        numbers, rate, parts = frame.numbers, self._rate, []
        if "locked" in numbers:
            word, colour = ("Locked", "#1a7f37") if numbers["locked"] else ("Searching", _PATH)
            parts.append(f'<b style="color:{colour}">{word}</b>')
        if "residual_power" in numbers:
            parts.append(f"Residual {10 * np.log10(max(numbers['residual_power'], 1e-30)):.1f} dB")
        if (delay := numbers.get("delay")) is not None:
            parts.append(f"Tap 0 at {delay * self._per_sample:,.1f} {'µs' if rate else 'samples'}")
        if (offset := numbers.get("frequency_offset")) is not None:
            value = f"{offset * rate:+,.1f} Hz" if rate else f"{offset:+.3e} cycles a sample"
            parts.append(f"Carrier offset {value}")
        if "clock_ppm" in numbers:
            parts.append(f"Clock drift {numbers['clock_ppm']:+.2f} ppm")
        if truth and "delay" not in numbers and truth.taps.shape == frame.taps.shape:
            miss, whole = (np.linalg.norm(v) for v in (frame.taps - truth.taps, truth.taps))
            parts.append(f"NMSE of the taps {decibels(miss) - decibels(whole):.1f} dB")
        return parts


def _legend(has_truth: bool) -> str:
    keys = [(_COLOURS[0], "— taps"), (_PATH, "● paths")] + [("#777777", "○ truth")] * has_truth
    spans = (f'<span style="color:{colour}">{text}</span>' for colour, text in keys)
    return " &nbsp; ".join(["Power delay profile &nbsp;", *spans])


def _thinned(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Indices and levels, with the highest of each run where there are too many to draw."""
    run = -(-len(levels) // _COLUMNS)
    starts = np.arange(0, len(levels), run)
    return starts + (run - 1) / 2, np.maximum.reduceat(levels, starts)

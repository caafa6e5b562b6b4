"""The pictures of the Sections widget: a section that can be clicked, and a plot of profiles."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from qtpy.QtCore import QLineF, QRectF, Qt
from qtpy.QtGui import QColor, QImage, QPainter, QPen
from qtpy.QtWidgets import QWidget

from napari_dprior.array_types import Pixels
from napari_dprior.reports import sections

COLOURS = ("#9aa7b4", "#ffb000")
"""Of the source and of the result."""
SIDE = 134
_PLOT_HEIGHT, _TEXT_HEIGHT, _CROSS = 130, 16, (6, 16)


class SectionView(QWidget):  # type: ignore[misc]
    """`clicked` gets how many voxels across and down from the middle the click was."""

    def __init__(self, caption: str, colour: str, clicked: Callable[[int, int], None]) -> None:
        super().__init__()
        self._caption, self._colour, self._clicked = caption, QColor(colour), clicked
        self.values: Pixels | None = None
        self._image = QImage()
        self.setFixedSize(SIDE, SIDE)

    def show_values(self, values: Pixels, limits: tuple[float, float], gamma: float) -> None:
        grey = sections.picture(values, limits, (SIDE, SIDE), gamma).tobytes()
        self.values = values
        self._image = QImage(grey, SIDE, SIDE, SIDE, QImage.Format.Format_Grayscale8).copy()
        self.update()

    def paintEvent(self, _: Any) -> None:  # noqa: N802
        painter = QPainter(self)
        painter.drawImage(0, 0, self._image)
        painter.setPen(self._colour)
        painter.drawText(3, 12, self._caption)
        # The cross leaves the middle free, since that is what the user wants to see.
        for across, down in ((1, 0), (-1, 0), (0, 1), (0, -1)):
            painter.drawLine(
                QLineF(*(SIDE / 2 + far * way for far in _CROSS for way in (across, down)))
            )
        painter.end()

    def mousePressEvent(self, event: Any) -> None:  # noqa: N802
        if self.values is not None:
            shares = np.array([event.position().x(), event.position().y()]) / SIDE - 0.5
            self._clicked(*(shares * self.values.shape[::-1]).round().astype(int).tolist())


class ProfileView(QWidget):  # type: ignore[misc]
    """Each curve fills the height, so that widths compare. The legend gives its range."""

    def __init__(self) -> None:
        super().__init__()
        self.curves: Sequence[Pixels] = ()
        self._length = ""
        self.setFixedHeight(_PLOT_HEIGHT + 3 * _TEXT_HEIGHT)

    def show_curves(self, curves: Sequence[Pixels], length: str) -> None:
        self.curves, self._length = curves, length
        self.update()

    def paintEvent(self, _: Any) -> None:  # noqa: N802
        painter, width = QPainter(self), self.width()
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.fillRect(self.rect(), Qt.GlobalColor.black)
        painter.setPen(QColor(COLOURS[0]))
        below = QRectF(0, self.height() - _TEXT_HEIGHT, width, _TEXT_HEIGHT)
        painter.drawText(below, Qt.AlignmentFlag.AlignCenter, self._length)
        for row, (name, curve) in enumerate(zip(("source", "result"), self.curves, strict=False)):
            if not np.isfinite(curve).any():
                continue
            low, high = np.nanmin(curve), np.nanmax(curve)
            painter.setPen(QPen(QColor(COLOURS[row]), 1.5))
            painter.drawText(3, 13 + row * _TEXT_HEIGHT, f"{name}: {low:.5g} to {high:.5g}")
            heights = _PLOT_HEIGHT * (curve - low) / (high - low or 1)
            points = np.column_stack([np.linspace(0, width, len(curve)), below.top() - heights])
            for line in np.hstack([points[:-1], points[1:]]):
                if np.isfinite(line).all():
                    painter.drawLine(QLineF(*line))
        painter.end()

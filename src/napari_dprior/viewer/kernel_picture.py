"""A small picture of the kernel, or of a 3D PSF's sections."""

from typing import Any

import numpy as np
from magicgui.widgets import Label
from qtpy.QtCore import Qt
from qtpy.QtGui import QImage, QPainter, QPixmap

_SIDE, _GAP = 96, 6


class KernelPicture(Label):
    """Hidden until there is a kernel."""

    def __init__(self, size_policy: Any) -> None:
        super().__init__(
            name="kernel_picture", visible=False, tooltip="The kernel: the blur's shape."
        )
        self.native.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.native.setSizePolicy(size_policy)

    def show_kernel(self, kernel: Any, *, in_3d: bool) -> None:
        """Show the middle one of any number of kernels; a PSF's faint wings are lifted."""
        kernel = kernel[tuple(length // 2 for length in kernel.shape[: -2 - in_3d])]
        views = {"": kernel}
        if in_3d:
            views = {"xy": kernel[len(kernel) // 2], "xz": kernel[:, kernel.shape[1] // 2]}
        picture = QPixmap(len(views) * (_SIDE + _GAP) - _GAP, _SIDE)
        picture.fill(Qt.GlobalColor.transparent)
        painter = QPainter(picture)
        painter.setPen(Qt.GlobalColor.white)
        for number, (name, view) in enumerate(views.items()):
            grey = np.ascontiguousarray(
                255 * (view / kernel.max()) ** (0.35 if in_3d else 0.7), np.uint8
            )
            height, width = grey.shape
            pixels = grey.tobytes()  # The image does not own them.
            image = QImage(pixels, width, height, width, QImage.Format.Format_Grayscale8)
            painter.drawImage(number * (_SIDE + _GAP), 0, image.scaled(_SIDE, _SIDE))
            painter.drawText(number * (_SIDE + _GAP) + 3, 12, name)
        painter.end()
        self.native.setPixmap(picture)
        self.visible = True

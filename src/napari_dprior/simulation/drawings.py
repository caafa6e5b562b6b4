"""Drawn text and flat shapes, which photographs and micrographs hold too little of."""

import string

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from napari_dprior.simulation.kernels import Array
from napari_dprior.simulation.patches import rescale

_SIDE = 768
_LETTERS = list(string.ascii_lowercase * 3 + string.ascii_uppercase + string.digits + " " * 18)


def drawing(rng: np.random.Generator) -> Array:
    """Return a plane of unit contrast with lines of random letters, or with flat shapes."""
    page = Image.new("L", (_SIDE, _SIDE), 255)
    pen = ImageDraw.Draw(page)
    if rng.random() < 0.75:
        top = 0
        while top < _SIDE:
            size = int(np.exp(rng.uniform(np.log(20), np.log(110))))
            pen.text(
                (0, top),
                "".join(rng.choice(_LETTERS, 80)),
                fill=int(rng.choice([0, 0, int(rng.integers(160))])),
                font=ImageFont.load_default(size),
                stroke_width=int(rng.integers(1 + size // 22)),
            )
            top += int(size * rng.uniform(1.1, 1.7))
    else:
        for _ in range(80):
            corners = rng.uniform(0, _SIDE, 2) + rng.normal(0, rng.uniform(10, 90), (5, 2))
            pen.polygon(corners.ravel().tolist(), fill=int(rng.integers(256)))
    return rescale(np.asarray(page, np.float32) / np.float32(255), 0.5).clip(0, 1)

"""Sharp images to train on, split into those that teach and those that are held out."""

import string
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch.nn import functional

from napari_dprior.simulation.kernels import Array
from napari_dprior.simulation.phantoms import phantom

SCALES = (1.0, 0.7, 0.5, 0.35, 0.25)
PATCH = 64
_FLAT = 0.03


def at_unit_contrast(plane: Array) -> list[Array]:
    """Return the plane scaled to about 0 to 1, or nothing if it is blank."""
    low, high = np.percentile(plane, [0.1, 99.9])
    return [((plane - low) / (high - low)).astype(np.float32)] if high > low else []


def rescale(image: Array, scale: float) -> Array:
    """Shrink a plane with anti-aliasing."""
    size = [max(1, round(side * scale)) for side in image.shape]
    batch = torch.from_numpy(image)[None, None]
    return functional.interpolate(batch, size, mode="bicubic", antialias=True)[0, 0].numpy()


def random_crop(rng: np.random.Generator, image: Array, side: int) -> Array:
    """Return a square in one of its eight orientations, mirroring an image that is too small."""
    image = np.pad(image, [(0, max(0, side - n)) for n in image.shape], "symmetric")
    top, left = (rng.integers(n - side + 1) for n in image.shape)
    crop = np.rot90(image[top : top + side, left : left + side], int(rng.integers(4)))
    return crop[::-1] if rng.random() < 0.5 else crop


class SharpImages:
    """Planes of unit contrast at every training scale, drawn by weight."""

    def __init__(self, planes: Sequence[Array], weights: Sequence[float] | None = None) -> None:
        weights = weights or [1.0] * len(planes)
        self._pyramids = [[rescale(plane, scale) for scale in SCALES] for plane in planes]
        self._chances = np.array(weights) / sum(weights)

    def crop(self, rng: np.random.Generator, level: int, side: int) -> Array:
        """Return a square whose middle is not flat, as far as a few draws can find one."""
        margin = max(0, (side - PATCH) // 2)
        for _ in range(20):
            pyramid = self._pyramids[rng.choice(len(self._pyramids), p=self._chances)]
            crop = random_crop(rng, pyramid[level], side)
            if crop[margin : side - margin, margin : side - margin].std() > _FLAT:
                break
        return crop


Planes = Mapping[Path, list[Array]]
_VALIDATION_SHARE = 0.08


def held_out(planes: Planes, seed: int) -> tuple[Planes, Planes]:
    """Return the files to train on, and those to validate on."""
    if len(planes) < 2:
        raise ValueError(
            f"Training needs at least 2 images that are not blank, and found {len(planes)}. "
            "Give a folder of sharp TIFF, PNG or JPEG images."
        )
    paths = sorted(planes)
    shuffled = [paths[i] for i in np.random.default_rng(seed).permutation(len(paths))]
    count = max(1, round(_VALIDATION_SHARE * len(paths)))
    return {p: planes[p] for p in shuffled[count:]}, {p: planes[p] for p in shuffled[:count]}


def weighted(planes: Planes, group: Callable[[Path], Hashable]) -> SharpImages:
    """Draw each group in proportion to the root of its size, so that rare kinds are seen."""
    sizes = Counter(map(group, planes))
    return SharpImages(
        [plane for found in planes.values() for plane in found],
        [sizes[group(p)] ** -0.5 / len(found) for p, found in planes.items() for _ in found],
    )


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


MICROGRAPH_FOLDER = "micro"


@dataclass(frozen=True)
class Corpus:
    """Scenes by kind."""

    pictures: SharpImages
    """Every image of the folder."""
    micrographs: SharpImages
    phantoms: SharpImages
    drawings: SharpImages
    seed: int
    stands_alone: bool
    """Whether nothing is drawn beside the images."""

    @classmethod
    def of(cls, planes: Mapping[Path, list[Array]], seed: int, drawn: int) -> "Corpus":
        """Add `drawn` phantoms, and a tenth as many drawings, to images by their paths.

        With none, the images stand for every kind.
        """
        rng = np.random.default_rng(seed)
        micrographs = {p: v for p, v in planes.items() if p.parent.name == MICROGRAPH_FOLDER}
        pictures = weighted(planes, lambda path: path.parent)
        if not drawn:
            return cls(pictures, pictures, pictures, pictures, seed, True)
        return cls(
            pictures,
            weighted(micrographs or planes, lambda path: path.stem.partition("_")[0]),
            SharpImages([phantom(rng) for _ in range(drawn)]),
            SharpImages([drawing(rng) for _ in range(1 + drawn // 10)]),
            seed,
            False,
        )

    @classmethod
    def split(
        cls, planes: Mapping[Path, list[Array]], drawn: int, seed: int = 0
    ) -> tuple["Corpus", "Corpus"]:
        """Return a corpus to train on and one to validate on; no file is in both."""
        training, validation = held_out(planes, seed)
        return cls.of(training, 0, drawn), cls.of(validation, 1, drawn and 1 + drawn // 8)

    def anything(self, rng: np.random.Generator, side: int) -> Array:
        """Return a crop of a photograph, a micrograph or a drawing."""
        source = self.drawings if rng.random() < 0.1 else self.pictures
        return source.crop(rng, rng.choice(3, p=(0.7, 0.2, 0.1)), side)

    def specimen(self, rng: np.random.Generator, side: int) -> Array:
        """Return a crop of something that a microscope might see."""
        draw = rng.random()
        if draw < 0.45:
            return self.phantoms.crop(rng, int(rng.random() < 0.15), side)
        source = self.micrographs if draw < 0.9 else self.pictures
        return source.crop(rng, rng.choice(3, p=(0.55, 0.3, 0.15)), side)

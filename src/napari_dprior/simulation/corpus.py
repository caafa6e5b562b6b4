"""The sharp scenes that the bundled networks learn from."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_dprior.simulation.drawings import drawing
from napari_dprior.simulation.kernels import Array
from napari_dprior.simulation.patches import SharpImages
from napari_dprior.simulation.phantoms import phantom
from napari_dprior.simulation.split import held_out, weighted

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

"""Single blind problems with their truth, for the noise meter and for benchmarks."""

import string
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal

from napari_dprior.simulation import blurs, detectors, kernels
from napari_dprior.simulation.corpus import Corpus
from napari_dprior.simulation.kernels import Array, log_uniform
from recipes.scenarios import Scenario, scenario

# For each kind of blur: how often it is drawn, and the share of its scenes that are specimens.
KINDS = {
    "none": (0.07, 0.5),
    "lens": (0.2, 0.92),
    "disc": (0.06, 0.6),
    "Gaussian": (0.04, 0.6),
    "drift": (0.16, 0.8),
    "line": (0.04, 0.4),
    "shake": (0.34, 0.22),
    "stops": (0.04, 0.4),
    "soft trail": (0.05, 0.5),
}


@dataclass(frozen=True)
class Problem:
    """A blurred image, its truth and its kernel."""

    kind: str
    kernel: Array
    image: Scenario
    name: str
    """What a result should call the blur."""


def problem(
    rng: np.random.Generator, corpus: Corpus, side: int, kind: str | None = None
) -> Problem:
    """Return a square image, blurred by up to about a quarter of its side."""
    kind = kind or str(rng.choice(list(KINDS), p=[share for share, _ in KINDS.values()]))
    name, kernel = _named_kernel(rng, kind, side // 4)
    return Problem(kind, kernel, exposed(rng, corpus, kind, kernel, side), name)


def clear_shake(rng: np.random.Generator, corpus: Corpus, side: int) -> Problem:
    """Return a well-exposed picture or page under an uneven trail, whose every pixel counts."""
    name, kernel = _uneven_trail(rng, side // 4)
    whole = side + len(kernel) - 1
    if rng.random() < 0.45:
        scene = corpus.drawings.crop(rng, rng.choice(3, p=(0.6, 0.25, 0.15)), whole)
        # Screens and scanners give print harder edges than a lens does.
        scene = (0.5 + (scene - 0.5) * log_uniform(rng, 1, 2.5)).clip(0, 1)
        scene = 1 - scene if rng.random() < 0.25 else scene
    else:
        scene = corpus.pictures.crop(rng, rng.choice(2, p=(0.8, 0.2)), whole).clip(0)
    return Problem("shake", kernel, _well_exposed(rng, scene, kernel), name)


def small_print(rng: np.random.Generator, corpus: Corpus, side: int) -> Problem:
    """Return a page so full of thin strokes that some of them pass for noise."""
    kind = "shake" if rng.random() < 0.85 else "none"
    name, kernel = _uneven_trail(rng, side // 8) if kind == "shake" else _named_kernel(rng, kind, 1)
    whole = side + len(kernel) - 1
    page = Image.new("1" if rng.random() < 0.7 else "L", (whole, whole), "white")
    letters = [*string.ascii_lowercase * 3, *string.ascii_uppercase, *string.digits, *" " * 20]
    lines = "\n".join("".join(line) for line in rng.choice(letters, (whole // 8, whole // 3)))
    ImageDraw.Draw(page).text((0, 0), lines, "black", ImageFont.load_default(rng.uniform(10, 22)))
    scene = np.asarray(page.convert("L"), np.float32) / np.float32(255)
    return Problem(kind, kernel, _well_exposed(rng, scene, kernel), name)


def _uneven_trail(rng: np.random.Generator, largest: int) -> tuple[str, Array]:
    name, kernel = _named_kernel(rng, "shake" if rng.random() < 0.85 else "drift", largest)
    kernel = ndimage.gaussian_filter(np.pad(kernel, 2), rng.uniform(0, 0.6))
    kernel *= np.exp(rng.uniform(0, 0.35) * rng.standard_normal(kernel.shape, np.float32))
    return name, kernel / kernel.sum()


def _well_exposed(rng: np.random.Generator, scene: Array, kernel: Array) -> Scenario:
    clean = np.asarray(signal.fftconvolve(scene, kernel, "valid"), np.float32)
    seen = np.asarray(detectors.bright(rng, clean).values, np.float32)
    first, side = len(kernel) // 2, len(clean)
    sharp = np.ascontiguousarray(scene[first:, first:][:side, :side], np.float32)
    return Scenario(seen, sharp, clean, float(np.std(seen - clean)))


def exposed(
    rng: np.random.Generator,
    corpus: Corpus,
    kind: str,
    kernel: Array,
    side: int,
    periodic: bool = False,
) -> Scenario:
    """Return an image of the sort that meets this kind of blur."""
    softness, share = rng.uniform(0.4, 0.9) * (rng.random() < 0.4), KINDS[kind][1]
    return scenario(
        rng, corpus, kernel, side, micrographs=share, periodic=periodic, softness=softness
    )


def _named_kernel(rng: np.random.Generator, kind: str, longest: int) -> tuple[str, Array]:
    def size(least: float, most: float = np.inf) -> int:
        return int(log_uniform(rng, least, max(least, min(most, 0.9 * longest)))) | 1

    def trail(length: int) -> Array:
        # A real trail is not centred on a pixel.
        return kernels.motion_kernel(rng, length, rng.uniform(-0.5, 0.5, 2) * (rng.random() < 0.6))

    def lens(most: int) -> tuple[str, Array]:
        drawn = blurs.random_lens(rng)
        return blurs.fault_of(drawn), blurs.lens_kernel(drawn, blurs.lens_size(drawn, most))

    def soft_trail() -> Array:
        if rng.random() < 0.5:
            return np.asarray(signal.convolve(trail(size(9)), lens(21)[1]).clip(0))
        return np.asarray(ndimage.gaussian_filter(np.pad(trail(size(9)), 7), rng.uniform(1, 2.4)))

    makers: dict[str, Callable[[], tuple[str, Array]]] = {
        "none": lambda: ("none", np.ones((1, 1), np.float32)),
        "lens": lambda: lens(47),
        "disc": lambda: ("defocus", kernels.defocus_kernel(rng, size(6))),
        "Gaussian": lambda: ("Gaussian", kernels.gaussian_kernel(rng, size(7, 35))),
        "drift": lambda: ("irregular", trail(size(6, 21))),
        "line": lambda: ("drift", kernels.line_kernel(rng, size(5))),
        "shake": lambda: ("irregular", trail(size(max(11, longest / 4)))),
        "stops": lambda: ("irregular", kernels.stops_kernel(rng, size(6, 19))),
        "soft trail": lambda: ("irregular", soft_trail()),
    }
    name, kernel = makers[kind]()
    return name, np.asarray(kernel / kernel.sum(), np.float32)

"""Whole blind problems: every kind of blur that the estimator for planes should find."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from napari_dprior.simulation import detectors, kernels, lenses, phantoms
from napari_dprior.simulation.corpus import Corpus
from napari_dprior.simulation.grid import Grid
from napari_dprior.simulation.kernels import Array, log_uniform
from napari_dprior.simulation.patches import SharpImages
from napari_dprior.simulation.scenarios import Scenario, scenario
from napari_dprior.simulation.variations import with_lamps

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
    gamma: float = 1.0
    """Set if the image shows lamps, and must be restored in linear light."""


def problem(
    rng: np.random.Generator, corpus: Corpus, side: int, kind: str | None = None
) -> Problem:
    """Return a square image, blurred by up to about a quarter of its side."""
    kind = kind or str(rng.choice(list(KINDS), p=[share for share, _ in KINDS.values()]))
    name, kernel = _named_kernel(rng, kind, side // 4)
    return Problem(kind, kernel, exposed(rng, corpus, kind, kernel, side), name)


def puncta(rng: np.random.Generator, corpus: Corpus, side: int) -> Problem:
    """Return a field of objects that are too small to resolve, mostly seen through a lens."""
    kind = "lens" if rng.random() < 0.8 else "drift"
    name, kernel = _named_kernel(rng, kind, side // 4)
    grid, count = Grid((side + len(kernel) - 1,) * 2), int(side**2 * log_uniform(rng, 4e-4, 1e-2))
    brightness = np.exp(rng.uniform(0.1, 0.7) * rng.normal(size=count).clip(-2, 2))
    dots = grid.dots(grid.random_points(rng, count), brightness, log_uniform(rng, 0.45, 0.9))
    light = signal.fftconvolve(dots, kernel, "valid").clip(0)
    first = len(kernel) // 2
    sharp, clean = (
        np.asarray(p / light.max(), np.float32) for p in (dots[first:, first:][:side, :side], light)
    )
    seen = detectors.counted(rng, clean, log_uniform(rng, 15, 8000)).values
    return Problem(kind, kernel, Scenario(seen, sharp, clean, float(np.std(seen - clean))), name)


def colony(rng: np.random.Generator, corpus: Corpus, side: int) -> Problem:
    """Return bacteria, vesicles or nuclei, whose common shape is easily taken for the blur."""
    return _of_scene(rng, phantoms.colony(rng), side)


def soft_specimen(rng: np.random.Generator, corpus: Corpus, side: int) -> Problem:
    """Return a specimen without fine detail, whose softness is easily taken for the blur."""
    scene = ndimage.gaussian_filter(corpus.specimen(rng, side + 48), log_uniform(rng, 0.9, 2.2))
    return _of_scene(rng, scene, side)


def _of_scene(rng: np.random.Generator, scene: Array, side: int) -> Problem:
    images = SharpImages([scene])
    kind = str(rng.choice(["lens", "drift", "none"], p=(0.7, 0.15, 0.15)))
    return problem(rng, Corpus(images, images, images, images), side, kind)


def clear_shake(rng: np.random.Generator, corpus: Corpus, side: int) -> Problem:
    """Return a well-exposed picture or page under an uneven trail, whose every pixel counts."""
    name, kernel = _named_kernel(rng, "shake" if rng.random() < 0.85 else "drift", side // 4)
    kernel = ndimage.gaussian_filter(np.pad(kernel, 2), rng.uniform(0, 0.6))
    kernel *= np.exp(rng.uniform(0, 0.35) * rng.standard_normal(kernel.shape, np.float32))
    kernel /= kernel.sum()
    whole, first = side + len(kernel) - 1, len(kernel) // 2
    if rng.random() < 0.45:
        scene = corpus.drawings.crop(rng, rng.choice(3, p=(0.6, 0.25, 0.15)), whole)
        # Screens and scanners give print harder edges than a lens does.
        scene = (0.5 + (scene - 0.5) * log_uniform(rng, 1, 2.5)).clip(0, 1)
        scene = 1 - scene if rng.random() < 0.25 else scene
    else:
        scene = corpus.pictures.crop(rng, rng.choice(2, p=(0.8, 0.2)), whole).clip(0)
    clean = np.asarray(signal.fftconvolve(scene, kernel, "valid"), np.float32)
    seen = np.asarray(detectors.bright(rng, clean).values, np.float32)
    sharp = np.ascontiguousarray(scene[first:, first:][:side, :side], np.float32)
    return Problem("shake", kernel, Scenario(seen, sharp, clean, float(np.std(seen - clean))), name)


def large_blur(rng: np.random.Generator, corpus: Corpus, side: int) -> Problem:
    """Return an image that is far out of focus, or under a very long trail."""
    size = int(rng.uniform(0.09, 0.23) * side) | 1
    if rng.random() < 0.55:
        kind, name, kernel = "disc", "defocus", kernels.defocus_kernel(rng, size)
    else:
        kind, name, kernel = "shake", "irregular", kernels.motion_kernel(rng, max(size, side // 6))
    return Problem(kind, kernel, scenario(rng, corpus, kernel, side, micrographs=0.35), name)


def demanding_problem(rng: np.random.Generator, corpus: Corpus, side: int) -> Problem:
    """Return any problem, but often one that needs an exact kernel, or that misleads."""
    draws = problem, clear_shake, puncta, colony, soft_specimen
    return draws[rng.choice(len(draws), p=(0.45, 0.43, 0.05, 0.03, 0.04))](rng, corpus, side)


def night(rng: np.random.Generator, corpus: Corpus, side: int) -> Problem:
    """Return a shaken photograph of a dark scene with several lamps, as a camera codes it."""
    name, kernel = _named_kernel(rng, "shake", side // 5)
    light = corpus.anything(rng, side).clip(0) ** detectors.GAMMA * log_uniform(rng, 0.04, 0.5)
    for _ in range(rng.integers(2, 5)):
        light = with_lamps(rng, light)
    clean = signal.fftconvolve(np.pad(light, len(kernel) // 2, "symmetric"), kernel, "valid")
    planes = detectors.photographed(rng, clean).values, light, clean
    seen, sharp, clean = (plane.clip(0, 1) ** (1 / detectors.GAMMA) for plane in planes)
    image = Scenario(seen, sharp, clean, float(np.std(seen - clean)))
    return Problem("shake", kernel, image, name, detectors.GAMMA)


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


def kernel_of_kind(rng: np.random.Generator, kind: str, longest: int) -> Array:
    """Return a kernel of one of the `KINDS`."""
    return _named_kernel(rng, kind, longest)[1]


def _named_kernel(rng: np.random.Generator, kind: str, longest: int) -> tuple[str, Array]:
    def size(least: float, most: float = np.inf) -> int:
        return int(log_uniform(rng, least, max(least, min(most, 0.9 * longest)))) | 1

    def trail(length: int) -> Array:
        # A real trail is not centred on a pixel.
        return kernels.motion_kernel(rng, length, rng.uniform(-0.5, 0.5, 2) * (rng.random() < 0.6))

    def lens(most: int) -> tuple[str, Array]:
        drawn = lenses.random_lens(rng)
        return lenses.fault_of(drawn), lenses.lens_kernel(drawn, lenses.lens_size(drawn, most))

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

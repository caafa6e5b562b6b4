"""Whole blind problems: every kind of blur that the estimator for planes should find."""

import string
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from PIL import Image, ImageDraw, ImageFont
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


def faint_cell(rng: np.random.Generator, corpus: Corpus, side: int) -> Problem:
    """Return puncta in a cell's glow, at so few photons that they may not show the blur."""
    kind = str(rng.choice(["lens", "drift", "none"], p=(0.55, 0.1, 0.35)))
    name, kernel = _named_kernel(rng, kind, side // 4)
    scene, inner = phantoms.speckled_cell(rng), np.s_[40 : 40 + side, 40 : 40 + side]
    light = detectors.light_from(scene, kernel)
    top = max(float(np.percentile(light[inner], 99.8)), 0.02)
    sharp, clean = (np.asarray(plane[inner] / top, np.float32) for plane in (scene, light))
    seen = detectors.counted(rng, clean, log_uniform(rng, 2, 60)).values
    return Problem(kind, kernel, Scenario(seen, sharp, clean, float(np.std(seen - clean))), name)


def vesicles(rng: np.random.Generator, corpus: Corpus, side: int, white: float = np.inf) -> Problem:
    """Return like rings, which resemble pictures of a blur. They saturate if `white` is 1."""
    kind = "lens" if rng.random() < 0.6 else "none"
    name, kernel = _named_kernel(rng, kind, side // 4)
    grid, radius = Grid((side, side)), log_uniform(rng, 4, 12)
    angles = np.linspace(0, 2 * np.pi, 120, endpoint=False)
    ring = radius * np.stack([np.sin(angles), np.cos(angles)], 1)
    centres = grid.random_points(rng, int(log_uniform(rng, 3, 16)))
    points = np.concatenate([centre + rng.uniform(0.95, 1.05) * ring for centre in centres])
    rings = grid.dots(points, np.ones(len(points)), rng.uniform(0.5, 0.9))
    rings /= np.percentile(detectors.light_from(rings, kernel), 99.8)
    scene = rng.uniform(1, 2) * rings + log_uniform(rng, 0.01, 0.3) * corpus.specimen(rng, side)
    light = detectors.light_from(scene, kernel)
    planes = detectors.counted(rng, light, log_uniform(rng, 10, 1000)).values, scene, light
    seen, sharp, clean = (np.asarray(plane.clip(max=white), np.float32) for plane in planes)
    return Problem(kind, kernel, Scenario(seen, sharp, clean, float(np.std(seen - clean))), name)


def _of_scene(rng: np.random.Generator, scene: Array, side: int) -> Problem:
    images = SharpImages([scene])
    kind = str(rng.choice(["lens", "drift", "none"], p=(0.7, 0.15, 0.15)))
    return problem(rng, Corpus(images, images, images, images), side, kind)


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
    return _photographed(rng, light, "shake", name, kernel)


def busy_street(rng: np.random.Generator, corpus: Corpus, side: int) -> Problem:
    """Return a night whose distant lights show the shake, and whose scene hardly does.

    The aperture is wide open, so most of the scene is soft, and parts of it move.
    """
    name, kernel = _named_kernel(rng, "shake", side // 6)
    scene = ndimage.gaussian_filter(corpus.anything(rng, side).clip(0), rng.uniform(0.3, 2.2))
    moved = ndimage.uniform_filter1d(scene, int(rng.integers(3, 16)), int(rng.integers(2)))
    grid, count = Grid((side, side)), int(rng.integers(4, 14))
    scene = np.where(grid.smooth_noise(rng, 25) > rng.uniform(0, 2), moved, scene)
    lights = grid.dots(
        grid.random_points(rng, count), rng.uniform(0.3, 1, count), rng.uniform(0.6, 1.2)
    )
    lights *= log_uniform(rng, 0.5, 3) / detectors.light_from(lights, kernel).max()
    light = scene.clip(0) ** detectors.GAMMA * log_uniform(rng, 0.02, 0.3) + lights
    return _photographed(rng, np.asarray(light, np.float32), "shake", name, kernel)


def lossless_street(rng: np.random.Generator, corpus: Corpus, side: int) -> Problem:
    """Return such a night without the traces of JPEG, as when it was developed from a raw file."""
    street = busy_street(rng, corpus, side)
    # Without JPEG's traces, only clipped lights show where white lies.
    gain = max(1.0, 1.15 / float(np.percentile(street.image.clean, 99.7)))
    sharp, clean = gain * street.image.sharp, gain * street.image.clean
    seen, sharp, clean = (p.clip(0, 1) for p in (detectors.bright(rng, clean).values, sharp, clean))
    return replace(street, image=Scenario(seen, sharp, clean, float(np.std(seen - clean))))


def lit_signs(rng: np.random.Generator, corpus: Corpus, side: int) -> Problem:
    """Return a steady photograph of a night with like letters, which resemble streaks of lights."""
    kind = "none" if rng.random() < 0.7 else "Gaussian"
    name, kernel = _named_kernel(rng, kind, side // 24)
    font, page = ImageFont.load_default(rng.uniform(14, 40)), Image.new("L", (side, side))
    letters = rng.choice(list("CEHLOSUaeo0137"), rng.integers(1, 5))
    for place in rng.uniform(0, 0.85 * side, (rng.integers(3, 16), 2)):
        ImageDraw.Draw(page).text(tuple(place), rng.choice(letters), 255, font)
    light = corpus.anything(rng, side).clip(0) ** detectors.GAMMA * log_uniform(rng, 0.02, 0.3)
    light += log_uniform(rng, 0.6, 3) * np.asarray(page, np.float32) / 255
    return _photographed(rng, light, kind, name, kernel)


def _photographed(
    rng: np.random.Generator, light: Array, kind: str, name: str, kernel: Array
) -> Problem:
    clean = signal.fftconvolve(np.pad(light, len(kernel) // 2, "symmetric"), kernel, "valid")
    planes = detectors.photographed(rng, clean).values, light, clean
    seen, sharp, clean = (plane.clip(0, 1) ** (1 / detectors.GAMMA) for plane in planes)
    image = Scenario(seen, sharp, clean, float(np.std(seen - clean)))
    return Problem(kind, kernel, image, name, detectors.GAMMA)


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

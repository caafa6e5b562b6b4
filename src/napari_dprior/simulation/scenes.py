"""Random sharp scenes of every kind, some of them made to mislead."""

import string
from collections.abc import Callable

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import fft, ndimage
from torch.nn import functional

from napari_dprior.simulation import phantoms
from napari_dprior.simulation.corpus import SCALES, Corpus, drawing, random_crop, rescale
from napari_dprior.simulation.kernels import Array, log_uniform
from napari_dprior.simulation.phantoms import Grid, Values


def vary_scene(rng: np.random.Generator, scene: Array) -> Array:
    """Return the scene, often softer, and at times packed, transmitted or with another gamma."""
    if rng.random() < 0.07:
        scene = _packed(rng, scene)
    if rng.random() < 0.25:
        scene = scene.clip(0) ** rng.uniform(0.6, 1.6)
    if rng.random() < 0.14:
        scene = _transmitted(rng, scene)
    if rng.random() < 0.3:
        scene = ndimage.gaussian_filter(scene, rng.uniform(0.4, 1.1))
    return scene.clip(0).astype(np.float32)


def with_lamps(rng: np.random.Generator, scene: Array) -> Array:
    """Add a few lamps, far brighter than white, to a square in linear light."""
    for _ in range(rng.integers(1, 5)):
        lamp = np.zeros_like(scene)
        top, left = rng.integers(len(scene), size=2)
        lamp[top:, left:][: int(log_uniform(rng, 1, 9)), : int(log_uniform(rng, 1, 9))] = 1
        lamp = ndimage.gaussian_filter(lamp, rng.uniform(0.4, 1.5))
        scene = scene + lamp * log_uniform(rng, 2, 60)
    return scene


def _packed(rng: np.random.Generator, scene: Array) -> Array:
    """Return a nearly periodic pattern, as of a colony, a muscle or an epithelium."""
    down, across = fft.fftfreq(len(scene))[:, None], fft.rfftfreq(scene.shape[1])
    frequency, direction = 1 / log_uniform(rng, 5, 24), rng.uniform(0, np.pi)
    ring = ((np.hypot(down, across) / frequency - 1) / rng.uniform(0.08, 0.3)) ** 2
    alignment = rng.uniform(0, 12) * np.sin(np.arctan2(down, across) - direction) ** 2
    spectrum = fft.rfft2(rng.standard_normal(scene.shape, np.float32))
    waves = fft.irfft2(spectrum * np.exp(-ring / 2 - alignment), scene.shape)
    waves = waves / (waves.std() + 1e-9) + rng.uniform(-1, 1)
    pattern = 0.5 + 0.5 * np.tanh(waves * rng.uniform(0.1, 0.5) / frequency)
    region = ndimage.uniform_filter(scene, 25)
    inside = ndimage.gaussian_filter(
        np.float32(region >= np.quantile(region, 0.7 * rng.random())), 1
    )
    return np.asarray(pattern * inside + rng.uniform(0, 0.3) * scene, np.float32)


def _transmitted(rng: np.random.Generator, scene: Array) -> Array:
    """Return the scene in bright field, in phase contrast with its halo, or in relief."""
    kind = rng.random()
    if kind < 0.55:
        scene = scene - rng.uniform(0.5, 1) * ndimage.gaussian_filter(scene, log_uniform(rng, 2, 9))
    elif kind < 0.7:
        smooth = ndimage.gaussian_filter(scene, 0.8)
        scene = smooth - np.roll(smooth, (1, rng.integers(-1, 2)), (0, 1))
    scene = -scene if rng.random() < 0.75 else scene
    return np.asarray((scene - scene.min()) / (np.ptp(scene) + 1e-6) + rng.uniform(0, 0.3))


Rng = np.random.Generator
Draw = Callable[[Rng, Corpus, int], Array]


def as_given(rng: Rng, corpus: Corpus, side: int) -> Array:
    """Return a crop of any image, with nothing changed but its scale."""
    return corpus.pictures.crop(rng, rng.choice(3, p=(0.6, 0.27, 0.13)), side)


def micrograph(rng: Rng, corpus: Corpus, side: int) -> Array:
    """Return a micrograph, mostly turned, bent and shrunk, lest it be learned by heart."""
    if rng.random() < 0.35:
        return vary_scene(
            rng, corpus.micrographs.crop(rng, rng.choice(3, p=(0.65, 0.25, 0.1)), side)
        )
    whole = int(side * log_uniform(rng, 1, 1.8))
    scene, coarse = corpus.micrographs.crop(rng, 0, whole), rng.normal(size=(2, 1, 6, 6))
    bends = functional.interpolate(torch.from_numpy(coarse), (whole, whole), mode="bicubic")
    down, across = np.indices(scene.shape) - whole / 2 + rng.uniform(0, 8) * bends[:, 0].numpy()
    places = (across + 1j * down) * np.exp(2j * np.pi * rng.random()) + whole * (0.5 + 0.5j)
    scene = ndimage.map_coordinates(scene, [places.imag, places.real], order=3, mode="reflect")
    return vary_scene(rng, rescale(scene, side / whole))


def phantom(rng: Rng, corpus: Corpus, side: int) -> Array:
    """Return drawn fluorescence."""
    return vary_scene(rng, phantoms.phantom(rng, Grid((side, side))))


def colony(rng: Rng, corpus: Corpus, side: int) -> Array:
    """Return bacteria, vesicles or nuclei, whose common shape is easily taken for the blur."""
    return vary_scene(rng, phantoms.colony(rng, Grid((side, side))))


def speckled_cell(rng: Rng, corpus: Corpus, side: int) -> Array:
    """Return puncta in the glow of cells."""
    return phantoms.speckled_cell(rng, Grid((side, side)))


def point_sources(rng: Rng, corpus: Corpus, side: int) -> Array:
    """Return objects that are too small to resolve, at times on a faint specimen."""
    grid, count = Grid((side, side)), int(side**2 * log_uniform(rng, 3e-4, 1.2e-2)) + 1
    brightness = np.exp(rng.uniform(0.1, 0.8) * rng.normal(size=count).clip(-2, 2))
    dots = grid.dots(grid.random_points(rng, count), brightness, log_uniform(rng, 0.4, 0.95))
    return _on_background(rng, corpus, dots, log_uniform(rng, 0.002, 0.1) * (rng.random() < 0.4))


def blobs(rng: Rng, corpus: Corpus, side: int) -> Array:
    """Return smooth bodies of several sizes, which must not shrink to points."""
    grid, width, variety = Grid((side, side)), log_uniform(rng, 1.3, 6), rng.uniform(0.12, 0.5)
    count, image = int(side**2 * log_uniform(rng, 1e-3, 6e-3) / width**2) + 1, np.zeros(grid.shape)
    for _ in range(6):
        dots = grid.dots(grid.random_points(rng, count), rng.uniform(0.3, 1, count), 0.5)
        widths = width * np.exp(variety * (rng.normal() + 0.4 * rng.normal(size=2)))
        image += ndimage.gaussian_filter(dots, widths) * widths.prod()
    return _on_background(rng, corpus, image, log_uniform(rng, 0.01, 0.3) * (rng.random() < 0.3))


def vesicles(rng: Rng, corpus: Corpus, side: int) -> Array:
    """Return like rings, which resemble pictures of a blur."""
    grid, radius, variety = Grid((side, side)), log_uniform(rng, 3, 12), rng.uniform(0.02, 0.15)
    angles = np.linspace(0, 2 * np.pi, 120, endpoint=False)
    ring = radius * np.stack([np.sin(angles), np.cos(angles)], 1)
    centres = grid.random_points(rng, int(side**2 * log_uniform(rng, 1e-4, 9e-4)) + 1)
    points = np.concatenate([at + np.exp(rng.normal(0, variety)) * ring for at in centres])
    rings = grid.dots(points, np.ones(len(points)), rng.uniform(0.5, 1.1))
    return _on_background(rng, corpus, rings, log_uniform(rng, 0.005, 0.3))


def soft_specimen(rng: Rng, corpus: Corpus, side: int) -> Array:
    """Return a specimen without fine detail, whose softness is easily taken for the blur."""
    sharp = (micrograph if rng.random() < 0.6 else phantom)(rng, corpus, side)
    return np.asarray(ndimage.gaussian_filter(sharp, log_uniform(rng, 0.8, 1.8)))


def photograph(rng: Rng, corpus: Corpus, side: int) -> Array:
    """Return a picture, at times as soft as its own lens would leave it."""
    scene = corpus.pictures.crop(rng, rng.choice(3, p=(0.65, 0.23, 0.12)), side).clip(0, 1)
    if rng.random() < 0.15:  # Large photographs have less detail for each pixel.
        scene = rescale(np.ascontiguousarray(scene), rng.uniform(1.1, 1.6))[:side, :side].clip(0, 1)
    return np.asarray(ndimage.gaussian_filter(scene, rng.uniform(0.3, 0.9) * (rng.random() < 0.3)))


def page(rng: Rng, corpus: Corpus, side: int) -> Array:
    """Return lettering or flat shapes, often with the hard edges of a screen or a scanner."""
    scene = random_crop(rng, rescale(drawing(rng), rng.choice(SCALES[:3])), side)
    scene = (0.5 + (scene - 0.5) * log_uniform(rng, 1, 2.5)).clip(0, 1)
    return np.asarray(1 - scene if rng.random() < 0.25 else scene)


def small_print(rng: Rng, corpus: Corpus, side: int) -> Array:
    """Return a page so full of thin strokes that some of them pass for noise."""
    sheet = Image.new("1" if rng.random() < 0.5 else "L", (side, side), "white")
    letters = [*string.ascii_lowercase * 3, *string.ascii_uppercase, *string.digits, *" " * 20]
    lines = "\n".join("".join(line) for line in rng.choice(letters, (side // 8, side // 3)))
    font = ImageFont.load_default(rng.uniform(10, 28))
    ImageDraw.Draw(sheet).text((0, 0), lines, "black", font, spacing=rng.uniform(1, 12))
    return np.asarray(sheet.convert("L"), np.float32) / np.float32(255)


def brickwork(rng: Rng, corpus: Corpus, side: int) -> Array:
    """Return a repeating texture, whose echoes resemble those of a shake."""
    height, angle = log_uniform(rng, 6, 30), rng.normal(0, 0.05) + rng.choice([0, 0, 0.6])
    down, across = np.indices((side, side))
    place = (across + 1j * down) * np.exp(1j * angle) / height
    length = rng.uniform(1, 3.5)
    along = place.real / length + rng.choice([0, 0.5]) * np.floor(place.imag)
    inside = np.minimum(0.5 - abs(place.imag % 1 - 0.5), (0.5 - abs(along % 1 - 0.5)) * length)
    shades = rng.uniform(rng.uniform(0.3, 0.95), 1, (64, 64))
    shade = shades[np.floor(place.imag).astype(int) % 64, np.floor(along).astype(int) % 64]
    wall = shade * (height * (inside - rng.uniform(0.03, 0.15)) + 0.5).clip(0, 1)
    wall = 1 - wall if rng.random() < 0.5 else wall
    share = rng.uniform(0.03, 0.5)
    return np.asarray((1 - share) * wall + share * photograph(rng, corpus, side))


def night(rng: Rng, corpus: Corpus, side: int) -> Array:
    """Return a dark picture with lamps or lit letters, which are far brighter than white."""
    scene = photograph(rng, corpus, side) * log_uniform(rng, 0.15, 1)
    # Under a wide aperture, only the lights may be sharp.
    scene = ndimage.gaussian_filter(scene, max(0, rng.uniform(-4, 2.5)))
    if rng.random() < 0.2:
        font, signs = ImageFont.load_default(rng.uniform(14, 40)), Image.new("L", (side, side))
        letters = rng.choice(list("CEHLOSUaeo0137"), rng.integers(1, 5))
        for place in rng.uniform(0, 0.9 * side, (rng.integers(6, 30), 2)):
            ImageDraw.Draw(signs).text(tuple(place), rng.choice(letters), 255, font)
        return np.asarray(scene + log_uniform(rng, 0.6, 3) * np.asarray(signs, np.float32) / 255)
    if rng.random() < 0.4:  # Whatever is white in the picture shines.
        edge = np.percentile(scene, rng.uniform(95, 99.8))
        return np.asarray(scene + log_uniform(rng, 1, 12) * (20 * (scene - edge)).clip(0, 1))
    for _ in range(int(log_uniform(rng, 1, 12))):
        scene = with_lamps(rng, scene)
    return scene


def _on_background(rng: Rng, corpus: Corpus, objects: Values, share: float) -> Array:
    background = share * micrograph(rng, corpus, len(objects)) if share else 0
    return np.asarray(objects / objects.max() + background, np.float32)


SPECIMENS: dict[Draw, float] = {
    micrograph: 0.39,
    phantom: 0.29,
    colony: 0.06,
    speckled_cell: 0.05,
    point_sources: 0.08,
    blobs: 0.025,
    vesicles: 0.025,
    soft_specimen: 0.04,
    photograph: 0.04,
}
PICTURES: dict[Draw, float] = {
    photograph: 0.65,
    page: 0.09,
    small_print: 0.09,
    brickwork: 0.03,
    night: 0.14,
}
AMBIGUOUS: dict[Draw, float] = {
    point_sources: 0.5,
    blobs: 0.1,
    vesicles: 0.15,
    colony: 0.15,
    speckled_cell: 0.1,
}
"""Specimens whose objects are alike, so that their shape passes for the blur."""

"""Whether a result deserves to be returned."""

from dataclasses import dataclass

from torch import Tensor

from napari_dprior.blur import kernels
from napari_dprior.blur.fourier import gradient, squared_length
from napari_dprior.estimation.pyramid import FAINT_EDGE

DEBLURRED, SHARP, UNRELIABLE = "deblurred", "already sharp", "unreliable"

_SHARP_SCORE = -1.5
_BLURRED_SCORE = 1.0
_CLEAR_GAIN = 0.05
# Optics alone leave an image in focus about this soft.
_SHARP_RADIUS = 1.35
_LEAST_EDGES_PER_UNKNOWN = 10
_SYMMETRIC = 0.85
_MOST_AREA = 600
_MOST_NOISE_SHARE = 0.9


@dataclass(frozen=True)
class Verdict:
    """One of the three labels, and its grounds in a sentence."""

    label: str
    reason: str

    def forced(self) -> "Verdict":
        """Say that the image was restored in spite of this."""
        if self.label == DEBLURRED:
            return self
        return Verdict(self.label, f"{self.reason[:-1]}; it was restored because you forced it.")


BLANK = Verdict(UNRELIABLE, "The image is blank, so there is no blur to measure.")
_NOT_FOUND = Verdict(
    UNRELIABLE,
    "The image looks soft but no one blur fits it: it may be in focus, or its blur may vary.",
)
_IN_FOCUS = Verdict(SHARP, "The blur that was found is no more than a lens in focus leaves.")


def of_image(planes: Tensor, noise: float) -> Verdict | None:
    """Return a reason not to estimate at all."""
    if noise > _MOST_NOISE_SHARE * planes.std((-2, -1)).mean():
        return Verdict(UNRELIABLE, "The image is nearly all noise, so no blur can be measured.")
    return None


def of_kernel(kernel: Tensor, latent: Tensor, scale: float, score: float, gain: float) -> Verdict:
    """Judge a kernel by the latent image that it was fitted to, both at `scale`.

    `score` is the classifier's logit, and `gain` how much better than no blur the kernel
    explains the spectrum.
    """
    if score < _SHARP_SCORE and gain < _CLEAR_GAIN:
        return Verdict(SHARP, "The classifier finds the image sharp, and its spectrum agrees.")
    if kernels.radius(kernel) / scale < _SHARP_RADIUS:
        return _IN_FOCUS if score < _BLURRED_SCORE else _NOT_FOUND
    if kernels.area(kernel) > _MOST_AREA and _symmetry(kernel) < _SYMMETRIC:
        return Verdict(UNRELIABLE, "The kernel came out as scattered clutter, not as a blur.")
    edges = (squared_length(gradient(latent))[..., :-1, :-1] > FAINT_EDGE).sum()
    # A few edges can fix the width of a defocus, but not a free shape.
    if edges < _LEAST_EDGES_PER_UNKNOWN * kernels.area(kernel) and _symmetry(kernel) < _SYMMETRIC:
        return Verdict(
            UNRELIABLE, "The image has too few edges to tell this blur from the objects' own shape."
        )
    return Verdict(DEBLURRED, "The image is blurred, and has enough edges to measure the blur.")


def of_grid(grid: Tensor) -> Verdict:
    """Judge local kernels that explain the image."""
    if max(map(kernels.radius, grid.flatten(0, 1))) < _SHARP_RADIUS:
        return _IN_FOCUS
    return Verdict(DEBLURRED, "The image is blurred, and a shaking camera explains the blur.")


def _symmetry(kernel: Tensor) -> float:
    kernel = kernels.centred(kernels.framed(kernel, 2 * len(kernel) + 1))
    return ((kernel * kernel.flip(0, 1)).sum() / kernel.square().sum()).item()

"""What the network's opinion means: the verdict, and the kind of blur."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from napari_dprior.estimation import description, verdict
from napari_dprior.estimation.description import MOTIONS, Description
from napari_dprior.estimation.planes.inference import Opinion
from napari_dprior.estimation.planes.pyramid import Level
from napari_dprior.estimation.verdict import SHARP, UNRELIABLE, Verdict
from napari_dprior.networks.estimator import KINDS
from napari_dprior.operators import kernels
from napari_dprior.sensor import filters

_MOST_NOISE_SHARE = 0.97
# Probabilities: of no blur, for "already sharp" and for doubt; of harm; of a kind that is named.
_SURELY_SHARP, _MAYBE_SHARP, _MOST_HARM, _SURE_KIND = 0.6, 0.35, 0.3, 0.7
# The logarithm of a kernel's relative error, beyond which it is a guess.
_LOST = -0.85
# A specimen's own softness passes for blur, so this share of a kernel's smoothness is left in the
# image, and more for each unit of probability that there is no blur.
_SOFTNESS, _SOFTNESS_IN_DOUBT = 0.3, 5.0
# The logarithms of a kernel's error between which that share sets in.
_EXACT_AND_ROUGH = (-3.2, -2.7)
# In pixels: the simulator's specimens are seldom softer.
_MOST_SOFTNESS = 1.1
_NARROWING_STEPS = 8
# How much a hooked trail at most, and a ring, resemble their own quarter turns.
_ROUND, _HOLLOW = 0.8, 0.35
RING = Verdict(
    UNRELIABLE, "The image holds like rings, which may be vesicles or pictures of its blur."
)


def objection(level: Level) -> Verdict | None:
    """Return a reason not to estimate at all."""
    if level.noise > _MOST_NOISE_SHARE * level.observed.values.std((-2, -1)).mean():
        return verdict.NOISE
    return None


def chances(opinion: Opinion) -> dict[str, float]:
    """Return the probability of each kind of blur, as a mean over the opinion's rows."""
    return dict(zip(KINDS, opinion.kinds.softmax(1).mean(0).tolist(), strict=True))


def chance_of_motion(opinion: Opinion) -> float:
    """Return the probability that the blur is a trail."""
    return sum(chances(opinion)[kind] for kind in MOTIONS)


def is_sharp(opinion: Opinion) -> bool:
    """Tell whether the planes probably have no blur."""
    return chances(opinion)["none"] > _SURELY_SHARP


def judged(opinion: Opinion, blur: Description) -> Verdict:
    """Say whether to remove a blur."""
    if is_sharp(opinion):
        return Verdict(
            SHARP, "The image is as sharp as its pixels allow: no blur explains it best."
        )
    is_risky = opinion.harm.sigmoid().mean() > _MOST_HARM or opinion.kernel_error.mean() > _LOST
    if is_risky or chances(opinion)["none"] > _MAYBE_SHARP:
        return Verdict(
            UNRELIABLE,
            f"The image may have {blur.phrase}, but that cannot be told from a sharp image of "
            "a soft or faint specimen.",
        )
    return verdict.deblurred(blur)


def narrowed(opinion: Opinion, kernel: Tensor, softness: float = _SOFTNESS) -> Tensor:
    """Take a small Gaussian out of a kernel, by Richardson-Lucy. A thin trail hardly changes."""
    given = np.pad(kernel.cpu().double().numpy(), 2)
    slopes = sum(np.square(np.diff(given, axis=axis)).sum() for axis in (0, 1))
    share = float(np.interp(opinion.kernel_error.mean().item(), _EXACT_AND_ROUGH, (0, softness)))
    share = min(1.0, share + _SOFTNESS_IN_DOUBT * chances(opinion)["none"])
    width, found = min(_MOST_SOFTNESS, share * (np.square(given).sum() / slopes) ** 0.5), given
    for _ in range(_NARROWING_STEPS):
        ratio = given / (ndimage.gaussian_filter(found, width) + 1e-20)
        found = found * ndimage.gaussian_filter(ratio, width)
    return torch.from_numpy(found / found.sum()).float().to(kernel.device)


def is_ring(kernel: Tensor) -> bool:
    """Tell a centred shape that is round and hollow. Few trails are, and many vesicles."""
    smooth = filters.box_mean(kernel[None, None], 1)[0, 0]
    is_hollow = smooth[len(smooth) // 2, len(smooth) // 2] < _HOLLOW * smooth.max()
    return bool(is_hollow and kernels.likeness(smooth, smooth.rot90()) > _ROUND)


def described(opinion: Opinion, kernel: Tensor) -> Description:
    """Name the kind if it is likely enough, and else say only whether it was a lens."""
    found = chances(opinion)
    del found["none"]
    kind = max(found, key=found.__getitem__)
    if found[kind] < _SURE_KIND:
        kind = "irregular" if chance_of_motion(opinion) > _SURE_KIND else "lens"
    return description.of_kernel(kind, kernel)


def of_streaks(length: float, alike: bool) -> Verdict:
    """Refuse a photograph whose lights show a blur that no kernel was found for."""
    start = f"Lights are drawn out into streaks about {length:.0f} px long, but "
    if alike:
        return Verdict(UNRELIABLE, start + "the rest of the image does not confirm their shape.")
    advice = "try non-uniform mode, or a region."
    return Verdict(UNRELIABLE, f"{start}they differ, so the blur varies; {advice}")


def unjudged(blur: Description) -> Verdict:
    """Say that the paper's method removed a blur, as it does from any image."""
    reason = f"The paper's method, which checks nothing, found {blur.phrase}."
    return Verdict(verdict.DEBLURRED, reason)

"""Find one kernel for a whole plane: by the network alone, and for a shake with the L0 term too."""

import logging
from collections.abc import Callable

from torch import Tensor

from napari_dprior.estimation.planes import findings, pyramid
from napari_dprior.estimation.planes.clues import Clues
from napari_dprior.estimation.planes.inference import coarser, rescaled
from napari_dprior.estimation.planes.looks import Finding, Looks
from napari_dprior.estimation.planes.reduction import informative
from napari_dprior.monitor import Monitor
from napari_dprior.networks.execution import half_precision
from napari_dprior.operators import kernels
from napari_dprior.operators.uniform import UniformModel

_LOG = logging.getLogger(__name__)
# In pixels of a level: the least crop, and the least image and largest kernel at the coarsest.
_CROP, _LEAST_SIDE, _FIRST_SIZE = 320, 40, 17
# The least frames, at the finest level and at the others, are about those of training.
_FRAME, _COARSE_FRAME = 29, 17
# In pixels. A wider blur does not show to the network without coarser levels.
_FIELD_OF_VIEW = 37
_LOOKS, _FINE_LOOKS = 3, 4
# Probabilities of a shake.
_SURELY_LENS, _MAYBE_SHAKE, _SURELY_SHAKE = 0.2, 0.4, 0.8
# Beyond this noise, edges do not stand out, and the L0 term gains nothing.
_MOST_NOISE = 0.03
# Of the blend. Two lenses average well, and two trails only if they are alike.
_LENS_TEMPERATURE, _SHAKE_TEMPERATURE = 0.3, 0.04
_MOST_ROUNDS, _LEAST_PROGRESS = 3, 0.1
# Of a kernel's peak.
_FAINT = 0.01
# What a unit of the classifier's logit counts beside the logarithm of a kernel's error.
_LOGIT_WEIGHT = 0.01
# The logarithms of a kernel's error beyond which it is another blur. A trail that is slightly
# wrong leaves ghosts. A lens must also lead to a kernel that correlates less with it than this.
_OTHER_LENS, _OTHER_TRAIL, _ALIKE = -0.6, -1.3, 0.92


def search(clues: Clues, monitor: Monitor) -> Finding:
    """Return a blend of the kernels that the network believes to be nearest the truth."""
    found = {"network": (best := coarse_to_fine(clues, monitor.span(0, 0.4)))}
    motion, size = findings.chance_of_motion(best.opinion), best.likeliest.shape[-1]
    if _SURELY_LENS < motion < _SURELY_SHAKE and size <= _FIELD_OF_VIEW:
        # Coarse levels can mistake a specimen's shapes for a trail, so try without them.
        looks = _looks_at(clues, 0, size, monitor.check)
        found["full size"] = Finding.mean(looks.repeated(looks.first(size, 2), _LOOKS)[-2:])
        best = _blended(
            [(_error(clues, one, name), one) for name, one in found.items()], _LENS_TEMPERATURE
        )
    is_noisy = clues.level.noise > _MOST_NOISE and not clues.level.is_page and clues.streak is None
    if is_noisy or findings.chance_of_motion(best.opinion) < _MAYBE_SHAKE:
        return best
    starts = {"L0 pyramid": pyramid.grown(clues.level, clues.max_size, monitor.check)}
    if clues.streak is not None:
        starts["streaks of lights"] = clues.streak
    found |= {name: _refined(clues, start, monitor.check) for name, start in starts.items()}
    scored = [(_error(clues, one, name), one) for name, one in found.items()]
    # On hard edges, as of print, the network stalls, and the L0 term helps it on.
    for number in range(_MOST_ROUNDS):
        least, best = min(scored, key=lambda pair: pair[0])
        monitor.report(0.7 + 0.1 * number, best.likeliest[0])
        better = _refined(
            clues, _under_l0(clues, kernels.pruned(best.likeliest[0]), monitor), monitor.check
        )
        scored.append((_error(clues, better, "L0 round"), better))
        if scored[-1][0] > least - _LEAST_PROGRESS:
            break
    best = _blended(scored, _SHAKE_TEMPERATURE)
    if not clues.level.is_page:
        return best
    # A page is flat between its edges, so there the L0 term is more exact than the network.
    kernel = _under_l0(clues, kernels.pruned(best.cautious[0], _FAINT), monitor)
    kernel = kernels.framed(kernel, best.cautious.shape[-1])[None]
    return best._replace(likeliest=kernel, cautious=kernel)


def _under_l0(clues: Clues, kernel: Tensor, monitor: Monitor) -> Tensor:
    """Return a kernel after the paper's alternation at the finest level."""
    level = clues.level.cropped(len(kernel))
    *_, (model, _) = pyramid.alternate(level, UniformModel(kernel), monitor.check)
    return model.weights


def _blended(scored: list[tuple[float, Finding]], temperature: float) -> Finding:
    """Weight findings by their errors, so that a near tie does not make the kernel jump."""
    errors, found = zip(*sorted(scored, key=lambda pair: -pair[0]), strict=True)
    return Finding.mean(found, (found[0].likeliest.new_tensor(errors) / -temperature).softmax(0))


def _error(clues: Clues, found: Finding, name: str) -> float:
    """Return the expected error of a kernel, plus the paper's ``λ f(I)`` of its latent image."""
    error = found.opinion.kernel_error.item()
    if clues.prior_weight:
        with half_precision(found.latent.device):
            logit = clues.networks.classifier.logit(found.latent).mean().item()
        error += _LOGIT_WEIGHT * clues.prior_weight * logit
    _LOG.debug("%s: %.2f", name, error)
    return error


def coarse_to_fine(clues: Clues, monitor: Monitor) -> Finding:
    """Let the network alone find a kernel, on a pyramid with ratio 2."""
    top, side = 1, min(clues.level.observed.shape)
    while clues.max_size >> top > _FIRST_SIZE and side >> (top + 1) >= _LEAST_SIDE:
        top += 1
    size = max(11, min(clues.max_size >> top, _FRAME)) | 1
    kernel = _looks_at(clues, top, size, monitor.check).first(size)[0]
    for halvings in range(top, 0, -1):
        looks = _looks_at(clues, halvings, len(kernel), monitor.check)
        found = looks.repeated(kernel[None], _LOOKS)[-1]
        most = clues.max_size >> (halvings - 1)
        size = _frame_for(found.likeliest[0], 2, _COARSE_FRAME if halvings > 1 else _FRAME, most)
        kernel = rescaled(found.likeliest[None], 2, size)[0, 0]
        monitor.report(0.5**halvings, found.likeliest[0], found.latent)
    found = _refined(clues, kernel, monitor.check, is_final=True)
    monitor.report(1, found.likeliest[0], found.latent)
    return found


def is_other_blur(clues: Clues, kernel: Tensor, is_trail: bool, check: Callable[[], None]) -> bool:
    """Tell whether a kernel is clearly not that of the planes. A large one is judged coarsely."""
    halvings, side = 0, min(clues.level.observed.shape)
    while kernels.extent(kernel, 0.02) > _FIELD_OF_VIEW and side >> (halvings + 1) >= _LEAST_SIDE:
        kernel, halvings = kernels.magnified(kernel, 0.5, len(kernel) // 2 | 1), halvings + 1
    size = _frame_for(kernel, 1, _FRAME, len(kernel))
    start = rescaled(kernel[None, None], 1, size)[0]
    looks = _looks_at(clues, halvings, size, check)
    found = looks.again(start)
    if found.opinion.given_error.item() < (_OTHER_TRAIL if is_trail else _OTHER_LENS):
        return False
    if is_trail:
        return True
    own = looks.again(found.likeliest).likeliest[0]
    # Noise hides blur, so a dim plane that only seems sharper has the blur of the others.
    is_hidden = clues.level.noise > _MOST_NOISE and kernels.area(own) < kernels.area(kernel)
    return not is_hidden and kernels.likeness(own, kernel) < _ALIKE


def _refined(
    clues: Clues, kernel: Tensor, check: Callable[[], None], is_final: bool = False
) -> Finding:
    """Look several times at the finest level, and return the mean of the last looks."""
    size = _frame_for(kernel, 1, _FRAME, clues.max_size)
    start = rescaled(kernel[None, None], 1, size)[0]
    looks = _looks_at(clues, 0, size, check)
    *_, before, last = looks.repeated(start, _FINE_LOOKS if is_final else _LOOKS)
    # The next look is a mirror image. Without it, a lens's width depends on the image's handedness.
    is_lens = is_final and findings.chance_of_motion(last.opinion) < _MAYBE_SHAKE
    return Finding.mean([before, *([looks.again(before.likeliest)] if is_lens else []), last])


def _frame_for(kernel: Tensor, factor: int, least: int, most: int) -> int:
    """Return a side that holds a magnified kernel, and lets its ends grow."""
    core = kernel * (kernel > 0.02 * kernel.max())
    reach = (kernels.bounds(core, 0.005) - kernels.centroid(kernel)).abs().max().item()
    # Few different sizes let torch reuse the plans of its convolutions.
    return max(least, min(most + 8, 2 * round(1.15 * factor * reach + 4))) // 4 * 4 + 1


def _looks_at(clues: Clues, halvings: int, size: int, check: Callable[[], None]) -> Looks:
    observed = clues.level.observed
    for _ in range(halvings):
        observed = coarser(observed)
    return clues.looks(informative(observed, max(_CROP, 5 * size)), halvings, check)

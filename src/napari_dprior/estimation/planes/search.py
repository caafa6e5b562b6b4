"""Find one kernel for a whole plane: by the network alone, and for a shake with the L0 term too."""

import logging
import math
from collections.abc import Callable, Iterator

from torch import Tensor
from torch.nn import functional

from napari_dprior.estimation.li2018 import (
    Model,
    coarse_to_fine,
    kernel_step,
    latent_step,
    normal_equations,
)
from napari_dprior.estimation.planes.inference import coarser, rescaled
from napari_dprior.estimation.planes.levels import (
    Level,
    coarsest_level,
    most_informative_crop,
    scale_of,
    size_at,
)
from napari_dprior.estimation.planes.looks import (
    EstimationInputs,
    Finding,
    Looks,
    motion_probability,
)
from napari_dprior.networks.execution import half_precision
from napari_dprior.operators import kernels
from napari_dprior.operators.planes import UniformModel
from napari_dprior.progress import Monitor
from napari_dprior.restoration.stages import first_guess
from napari_dprior.sensor import filters
from napari_dprior.sensor.observation import Observation

_LOG = logging.getLogger(__name__)
# In pixels of a level: the least crop, and the least image and largest kernel at the coarsest.
_CROP, _MIN_SIDE, _FIRST_SIZE = 320, 40, 17
# The least frames, at the finest level and at the others, are about those of training.
_FRAME, _COARSE_FRAME = 29, 17
# In pixels. A wider blur does not show to the network without coarser levels.
_FIELD_OF_VIEW = 37
_LOOKS, _FINE_LOOKS = 3, 4
# Probabilities of a shake.
_SURELY_LENS, _MAYBE_SHAKE, _SURELY_SHAKE = 0.2, 0.4, 0.8
# Beyond this noise, edges do not stand out, and the L0 term gains nothing.
_MAX_NOISE = 0.03
# Of the blend. Two lenses average well, and two trails only if they are alike.
_LENS_TEMPERATURE, _SHAKE_TEMPERATURE = 0.3, 0.04
_MAX_ROUNDS, _MIN_PROGRESS = 3, 0.1
# Of a kernel's peak.
_FAINT = 0.01
# What a unit of the classifier's logit counts beside the logarithm of a kernel's error.
_LOGIT_WEIGHT = 0.01
# The logarithms of a kernel's error beyond which it is another blur. A trail that is slightly
# wrong leaves ghosts. A lens must also lead to a kernel that correlates less with it than this.
_OTHER_LENS, _OTHER_TRAIL, _ALIKE = -0.6, -1.3, 0.92


def search_kernel(inputs: EstimationInputs, monitor: Monitor) -> Finding:
    """Return a blend of the kernels that the network believes to be nearest the truth."""
    found = {"network": (best := search_by_network(inputs, monitor.span(0, 0.4)))}
    motion, size = motion_probability(best.opinion), best.likeliest.shape[-1]
    if _SURELY_LENS < motion < _SURELY_SHAKE and size <= _FIELD_OF_VIEW:
        # Coarse levels can mistake a specimen's shapes for a trail, so try without them.
        looks = _looks_at(inputs, 0, size, monitor.check)
        found["full size"] = Finding.mean(looks.repeated(looks.first(size, 2), _LOOKS)[-2:])
        best = _blended(
            [(_error(inputs, one, name), one) for name, one in found.items()], _LENS_TEMPERATURE
        )
    is_noisy = inputs.level.noise > _MAX_NOISE and not inputs.level.is_page
    # Lights that are drawn out show a shake, whatever the network makes of the rest.
    if inputs.streak is None and (is_noisy or motion_probability(best.opinion) < _MAYBE_SHAKE):
        return best
    starts = {"L0 pyramid": grow_kernel(inputs.level, inputs.max_size, monitor.check)}
    if inputs.streak is not None:
        starts["streaks of lights"] = inputs.streak
    found |= {name: _refined(inputs, start, monitor.check) for name, start in starts.items()}
    scored = [(_error(inputs, one, name), one) for name, one in found.items()]
    # On hard edges, as of print, the network stalls, and the L0 term helps it on.
    for number in range(_MAX_ROUNDS):
        least, best = min(scored, key=lambda pair: pair[0])
        monitor.report(0.7 + 0.1 * number, best.likeliest[0])
        better = _refined(
            inputs, _under_l0(inputs, kernels.pruned(best.likeliest[0]), monitor), monitor.check
        )
        scored.append((_error(inputs, better, "L0 round"), better))
        if scored[-1][0] > least - _MIN_PROGRESS:
            break
    best = _blended(scored, _SHAKE_TEMPERATURE)
    if not inputs.level.is_page:
        return best
    # A page is flat between its edges, so there the L0 term is more exact than the network.
    kernel = _under_l0(inputs, kernels.pruned(best.cautious[0], _FAINT), monitor)
    kernel = kernels.framed(kernel, best.cautious.shape[-1])[None]
    return best._replace(likeliest=kernel, cautious=kernel)


def _under_l0(inputs: EstimationInputs, kernel: Tensor, monitor: Monitor) -> Tensor:
    """Return a kernel after the paper's alternation at the finest level."""
    level = inputs.level.cropped(len(kernel))
    *_, (model, _) = alternate(level, UniformModel(kernel), monitor.check)
    return model.weights


def _blended(scored: list[tuple[float, Finding]], temperature: float) -> Finding:
    """Weight findings by their errors, so that a near tie does not make the kernel jump."""
    errors, found = zip(*sorted(scored, key=lambda pair: -pair[0]), strict=True)
    return Finding.mean(found, (found[0].likeliest.new_tensor(errors) / -temperature).softmax(0))


def _error(inputs: EstimationInputs, found: Finding, name: str) -> float:
    """Return the expected error of a kernel, plus the paper's ``λ f(I)`` of its latent image."""
    error = found.opinion.kernel_error.item()
    if inputs.prior_weight:
        with half_precision(found.latent.device):
            logit = inputs.networks.classifier.logit(found.latent).mean().item()
        error += _LOGIT_WEIGHT * inputs.prior_weight * logit
    _LOG.debug("%s: %.2f", name, error)
    return error


def search_by_network(inputs: EstimationInputs, monitor: Monitor) -> Finding:
    """Let the network alone find a kernel, on a pyramid with ratio 2."""
    top, side = 1, min(inputs.level.observed.shape)
    while inputs.max_size >> top > _FIRST_SIZE and side >> (top + 1) >= _MIN_SIDE:
        top += 1
    size = max(11, min(inputs.max_size >> top, _FRAME)) | 1
    kernel = _looks_at(inputs, top, size, monitor.check).first(size)[0]
    for halvings in range(top, 0, -1):
        looks = _looks_at(inputs, halvings, len(kernel), monitor.check)
        found = looks.repeated(kernel[None], _LOOKS)[-1]
        most = inputs.max_size >> (halvings - 1)
        size = _frame_for(found.likeliest[0], 2, _COARSE_FRAME if halvings > 1 else _FRAME, most)
        kernel = rescaled(found.likeliest[None], 2, size)[0, 0]
        monitor.report(0.5**halvings, found.likeliest[0], found.latent)
    # Without mirror images, a lens's width would depend on the image's handedness.
    is_lens = inputs.streak is None and motion_probability(found.opinion) < _MAYBE_SHAKE
    found = _refined(inputs, kernel, monitor.check, _FINE_LOOKS, mirrors=is_lens)
    monitor.report(1, found.likeliest[0], found.latent)
    return found


def is_other_blur(
    inputs: EstimationInputs, kernel: Tensor, is_trail: bool, check: Callable[[], None]
) -> bool:
    """Tell whether a kernel is clearly not that of the planes. A large one is judged coarsely."""
    halvings, side = 0, min(inputs.level.observed.shape)
    while kernels.extent(kernel, 0.02) > _FIELD_OF_VIEW and side >> (halvings + 1) >= _MIN_SIDE:
        kernel, halvings = kernels.magnified(kernel, 0.5, len(kernel) // 2 | 1), halvings + 1
    size = _frame_for(kernel, 1, _FRAME, len(kernel))
    start = rescaled(kernel[None, None], 1, size)[0]
    looks = _looks_at(inputs, halvings, size, check)
    found = looks.again(start)
    if found.opinion.given_error.item() < (_OTHER_TRAIL if is_trail else _OTHER_LENS):
        return False
    if is_trail:
        return True
    own = looks.again(found.likeliest).likeliest[0]
    # Noise hides blur, so a dim plane that only seems sharper has the blur of the others.
    is_hidden = inputs.level.noise > _MAX_NOISE and kernels.area(own) < kernels.area(kernel)
    return not is_hidden and kernels.likeness(own, kernel) < _ALIKE


def _refined(
    inputs: EstimationInputs,
    kernel: Tensor,
    check: Callable[[], None],
    count: int = _LOOKS,
    mirrors: bool = False,
) -> Finding:
    """Look several times at the finest level, and return the mean of the last looks."""
    size = _frame_for(kernel, 1, _FRAME, inputs.max_size)
    start = rescaled(kernel[None, None], 1, size)[0]
    looks = _looks_at(inputs, 0, size, check)
    return Finding.mean(looks.repeated(start, count, mirrors)[-2:])


def _frame_for(kernel: Tensor, factor: int, least: int, most: int) -> int:
    """Return a side that holds a magnified kernel, and lets its ends grow."""
    core = kernel * (kernel > 0.02 * kernel.max())
    reach = (kernels.bounds(core, 0.005) - kernels.centroid(kernel)).abs().max().item()
    # Few different sizes let torch reuse the plans of its convolutions.
    return max(least, min(most + 8, 2 * round(1.15 * factor * reach + 4))) // 4 * 4 + 1


def _looks_at(
    inputs: EstimationInputs, halvings: int, size: int, check: Callable[[], None]
) -> Looks:
    observed = inputs.level.observed
    for _ in range(halvings):
        observed = coarser(observed)
    return inputs.looks(most_informative_crop(observed, max(_CROP, 5 * size)), halvings, check)


FAINT_EDGE = 3e-4
"""The squared gradient under which the latent image counts as flat."""

_PYRAMID_FIRST_SIZE, _PYRAMID_MIN_SIDE = 5, 24
_ITERATIONS = 5
_MOMENTUM = 0.6
_FINE_LEVELS = 2
_COARSE_SIZE = 21
_OVERSHOOT = 0.15
_COMPACTNESS = 0.015
# A Gaussian has a fill of 1, and a curved trail one near 0.
_BROAD_AREA, _BROAD_FILL = 100, 0.6


def levels_to_spare(kernel: Tensor) -> int:
    """Return how many of the finest levels show nothing but noise under a broad, filled kernel."""
    area, spread = kernels.area(kernel), kernels.covariance(kernel).det().sqrt().item()
    filled = area > _BROAD_FILL * 4 * math.pi * spread
    return max(0, math.ceil(math.log2(area / _BROAD_AREA))) if filled else 0


def trusted_pixels(observed: Observation, kernel_size: int) -> Tensor:
    """Return where the latent image is pinned down by measured, unsaturated pixels."""
    radius = max(1, kernel_size // 4)
    # Lone outliers leave their neighbours well determined.
    measured = functional.pad(filters.median(observed.unsaturated), (radius, 0, radius, 0))
    return (filters.box_mean(measured, radius)[..., radius:, radius:] > 0.97).float()


def alternate(
    level: Level,
    model: Model,
    check: Callable[[], None],
    iterations: int = _ITERATIONS,
) -> Iterator[tuple[Model, Tensor]]:
    """Yield the model and the latent image after each iteration at one level."""
    observed = level.observed.periodic(model.size)
    height, width = level.observed.shape
    trusted = trusted_pixels(observed, model.size)
    damping = level.gamma
    # A young kernel can gather clutter while the latent image gains contrast to match.
    young = level.number >= _FINE_LEVELS and model.size <= _COARSE_SIZE
    faint = FAINT_EDGE if level.number else 0
    latent = None
    for remaining in reversed(range(iterations)):
        blur = model.operator(observed.shape)
        latent = first_guess(observed, blur) if latent is None else latent
        latent = latent_step(observed, blur, latent, level.mu, check)
        latent = latent.clamp(*level.limits)
        if young:
            latent = latent.clamp(-_OVERSHOOT, 1 + _OVERSHOOT)
        energy, target = normal_equations(observed, blur, latent, trusted, faint)
        energy += damping / energy.shape[:-2].numel()  # The tiles share it.
        weights = kernel_step(model, energy, target, blur.tile_shape, _COMPACTNESS * young)
        if remaining:
            weights = weights / weights.sum().clamp(min=1e-9)
            weights = model.weights.lerp(weights, 1 + _MOMENTUM)
        model = model.updated(weights)
        yield model, latent[..., :height, :width]


def grow_kernel(finest: Level, max_size: int, check: Callable[[], None]) -> Tensor:
    """Return a kernel of any shape, grown from a dot under the L0 term."""
    top = min(
        coarsest_level(max_size, _PYRAMID_FIRST_SIZE),
        coarsest_level(min(finest.observed.shape), _PYRAMID_MIN_SIDE),
    )
    line = finest.observed.values.new_tensor([0, 0.3, 1, 0.3, 0])

    def improve(models: list[UniformModel], level: Level) -> tuple[list[UniformModel], Tensor]:
        *_, (model, latent) = alternate(level.cropped(models[0].size), models[0], check)
        return [model], latent

    for level, (model,), _ in coarse_to_fine(
        finest,
        {top: lambda _: UniformModel(kernels.normalised(line.outer(line)))},
        lambda model, level: model.finer(size_at(max_size, level.number)),
        improve,
    ):
        if level.number <= 1 or levels_to_spare(model.weights):
            break
    return kernels.trimmed(kernels.at_full_scale(model.weights, scale_of(level.number)))

"""The algorithm of Li, Pan, Lai, Gao, Sang and Yang (CVPR 2018), with their equations' numbers.

For a blurred image B, it finds the latent image I and the kernel k that minimise

    |I ⊗ k - B|² + gamma |k|² + mu |∇I|₀ + λ f(I)                                        (4)

where f is the classifier's probability of blur. It alternates between `latent_step` (5) and
`kernel_step` (6) at each level of a pyramid. With weights on camera poses in place of k (14), the
same steps solve (16) and (17). It has the additions that related codes make to their papers (Pan
et al. 2014; Anger et al. 2019). The default method takes these steps too, to propose a shake.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Self, TypeVar

import torch
from torch import Tensor

from napari_dprior.estimation.planes.levels import Level, coarsest_level, scale_of, size_at
from napari_dprior.estimation.planes.looks import EstimationInputs
from napari_dprior.operators import kernels
from napari_dprior.operators.fourier import (
    Shape,
    around_origin,
    fast_size,
    gradient,
    gradient_adjoint,
    irfft,
    laplacian,
    rfft,
    squared_length,
    tiles_at_once,
    transfer,
)
from napari_dprior.operators.planes import BlurModel, PlaneOperator, UniformModel
from napari_dprior.operators.shake import Camera, ShakeModel
from napari_dprior.progress import Monitor
from napari_dprior.sensor.observation import Observation

Model = TypeVar("Model", bound=BlurModel)

# The weights in (4), and the iterations at each level.
MU, GAMMA, ITER_MAX = 0.004, 2.0, 5
# Each iteration divides mu by the first of these, down to the second.
_CONTINUATION, _MIN_MU = 1.1, 1e-3
# The penalties in (7). The first doubles up to this, and the second stays.
_MAX_ALPHA, BETA = 6.0, 1.0
# How far the step (12) moves the image, as a root mean square.
DISTANCE = 0.05
# The last pyramid level that uses the classifier. At level 0, the finest, it only costs time.
LAST_LEVEL = 1
# As in the pyramid of Pan et al. (2014), which the paper takes over.
FIRST_SIZE = 5
# Values under this share of the peak are dropped, and then islands under this share of the mass.
_FAINT, _SPECK = 0.05, 0.02
_KERNEL_ITERATIONS = 30
# Up to this side, one product with a matrix is quicker than two FFTs.
_MAX_DENSE = 23


def estimate_uniform(inputs: EstimationInputs, size: int, monitor: Monitor) -> Tensor:
    """Return a kernel of the given side, as published."""

    def model_at(kernel: Tensor, factor: float, level: Level) -> _PrunedModel:
        return _PrunedModel(kernels.magnified(kernel, factor, size_at(size, level.number)))

    top = coarsest_level(size, FIRST_SIZE)
    for level, (model,), latent in coarse_to_fine(
        inputs.level,
        {top: partial(model_at, first_kernel(inputs.networks.device), 1)},
        lambda model, level: model_at(kernels.balanced(model.weights), kernels.LEVEL_RATIO, level),
        partial(_alternate, inputs, top, monitor.check),
    ):
        monitor.report(0.5**level.number, kernel := kernels.balanced(model.weights), latent)
    return kernel


def estimate_poses(
    inputs: EstimationInputs, size: int, focal_length: float, monitor: Monitor
) -> ShakeModel:
    """Return the weights of poses whose local kernels have at most the given side, as published."""

    def frame_at(level: Level) -> tuple[Camera, int]:
        return camera_at(level, focal_length), size_at(size, level.number)

    top, dot = coarsest_level(size, FIRST_SIZE), first_kernel(inputs.networks.device)
    for level, (model,), latent in coarse_to_fine(
        inputs.level,
        {top: lambda level: ShakeModel.from_kernel(dot, *frame_at(level))},
        lambda model, level: model.finer(*frame_at(level)),
        partial(_alternate, inputs, top, monitor.check),
    ):
        monitor.report(0.5**level.number, model.grid(), latent)
    return model


def coarse_to_fine(
    finest: Level,
    starts: Mapping[int, Callable[[Level], Model]],
    finer: Callable[[Model, Level], Model],
    improve: Callable[[list[Model], Level], tuple[list[Model], Tensor | None]],
) -> Iterator[tuple[Level, list[Model], Tensor | None]]:
    """Yield each level of the pyramid with its models of the blur, and a latent image.

    At the levels that `starts` names a new model joins. `finer` takes one to the next level, where
    `improve` works on them all.
    """
    models: list[Model] = []
    for number in range(max(starts), -1, -1):
        level = finest.coarser(number)
        models = [finer(model, level) for model in models]
        models += [starts[number](level)] if number in starts else []
        models, latent = improve(models, level)
        yield level, models, latent


def _alternate(
    inputs: EstimationInputs, top: int, check: Callable[[], None], models: list[Model], level: Level
) -> tuple[list[Model], Tensor]:
    """Run the paper's algorithm 2 at one level."""
    (model,), (height, width) = models, level.observed.shape
    observed = level.observed.periodic(model.size)
    latent = observed.values
    for mu in mu_schedule(top - level.number):
        blur = model.operator(observed.shape)
        latent = latent_step(observed, blur, latent, mu, check).clamp(*level.limits)
        if inputs.prior_weight and level.number >= LAST_LEVEL:
            # (11), by one step of (12).
            u = inputs.networks.classifier.sharpen(latent, DISTANCE, check).clamp(*level.limits)
            latent = latent_step(observed, blur, latent, mu, check, (BETA * inputs.prior_weight, u))
            latent = latent.clamp(*level.limits)
        energy, target = normal_equations(observed, blur, latent, observed.measured)
        energy += GAMMA / energy.shape[:-2].numel()
        model = model.updated(kernel_step(model, energy, target, blur.tile_shape))
    return [model], latent[..., :height, :width]


def latent_step(
    observed: Observation,
    blur: PlaneOperator,
    latent: Tensor,
    mu: float,
    check: Callable[[], None],
    prior: tuple[float, Tensor] | None = None,
) -> Tensor:
    """Solve (5) for I, split as in (7). The `prior` is its beta and u, which stand for λ f(I)."""
    shape = blur.tile_shape
    # Written about the last estimate, the data term needs no value for an unknown pixel.
    numerator = blur.spectra(observed.residual(blur.forward(latent))).mul_(blur.otf.conj())
    numerator += rfft(blur.split(latent)).mul_(blur.power)
    denominator = blur.power
    if prior is not None:
        beta, u = prior
        numerator, denominator = numerator + beta * rfft(blur.split(u)), denominator + beta
    if numerator.ndim == latent.ndim:  # The plane is the one tile.
        return _solve_l0(numerator, denominator, shape, mu, check)
    count = tiles_at_once(shape)
    batches = zip(numerator.split(count), denominator.split(count), strict=True)
    tiles = [_solve_l0(above, below, shape, mu, check) for above, below in batches]
    return blur.merge(torch.cat(tiles))


def _solve_l0(
    numerator: Tensor, denominator: Tensor, shape: Shape, mu: float, check: Callable[[], None]
) -> Tensor:
    """Alternate between the edges g of (10) and the closed form (9), as alpha grows."""
    smoothness = laplacian(shape, numerator.device)
    alpha = 2 * mu
    # The first threshold leaves no edge, so the first solve has no edge term.
    tiles = irfft(numerator * (denominator + alpha * smoothness).reciprocal_(), shape)
    while (alpha := 2 * alpha) < _MAX_ALPHA:
        check()
        edges = gradient(tiles)
        edges *= squared_length(edges).gt_(mu / alpha)
        spectrum = numerator.add(rfft(gradient_adjoint(edges)), alpha=alpha)
        tiles = irfft(spectrum.mul_(denominator.add(smoothness, alpha=alpha).reciprocal_()), shape)
    return tiles


def normal_equations(
    observed: Observation, blur: PlaneOperator, latent: Tensor, trusted: Tensor, faint: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Return the spectra ``A`` and ``b`` of ``A k = b`` for (13), from edges at `trusted` pixels.

    Gradients whose square is under `faint` count as flat: they are texture that the latent
    step left blurred, and would pull the kernel towards the identity.
    """
    edges = gradient(latent).mul_(trusted)
    misfit = gradient(observed.residual(blur.forward(latent))).flatten(0, 1)
    if faint:
        texture = edges * squared_length(edges).le_(faint)
        edges -= texture
        misfit += blur.forward(texture.flatten(0, 1))
    edges = edges.flatten(0, 1)
    energy, pull = blur.correlations(edges, misfit)
    return energy, pull + energy * blur.otf.view_as(pull)


def kernel_step(
    model: BlurModel,
    energy: Tensor,
    target: Tensor,
    shape: tuple[int, int],
    compactness: float = 0.0,
) -> Tensor:
    """Solve (13) for the non-negative weights that best satisfy ``energy * kernel = target``.

    Accelerated projected gradients run on a grid twice the kernel's size, not the image's.
    `compactness` penalises mass far from the middle.
    """
    size = model.size
    grid = (fast_size(2 * size), fast_size(2 * size))
    lags = around_origin(irfft(energy, shape), size - 1)
    curvature = transfer(lags, grid).real
    slope = around_origin(irfft(target, shape), size // 2)
    distance = (kernels.offsets(slope) / (size // 2)).square()
    slope = slope - compactness * slope.amax((-2, -1), keepdim=True) * (
        distance[:, None] + distance
    )
    stiffest = curvature.amax((-2, -1), keepdim=True)
    step = model.gather(stiffest * model.spread(torch.ones_like(model.weights)))
    step = step.clamp(min=1e-9) ** -1

    def by_fft(weights: Tensor) -> Tensor:
        descent = model.gather(slope - _filtered(model.spread(weights), curvature, grid))
        return weights.addcmul(step, descent)

    if lags.ndim > 2 or size > _MAX_DENSE:
        return _accelerated(by_fft, model.weights)
    matrix = lags.unfold(0, size, 1).unfold(1, size, 1).flip(0, 1).reshape(size**2, -1)
    matrix.mul_(-step.view(-1, 1)).diagonal().add_(1)
    by_matrix = partial(torch.addmv, (step * slope).flatten(), matrix)
    return _accelerated(by_matrix, model.weights.flatten()).view(size, size)


def _filtered(local: Tensor, gains: Tensor, grid: Shape) -> Tensor:
    """Multiply the spectrum of a kernel, or of each tile's, by its `gains`."""
    count, size = tiles_at_once(grid), local.shape[-1]
    if local.ndim > 2 and len(local) > count:
        batches = zip(local.split(count), gains.split(count), strict=True)
        return torch.cat([_filtered(some, theirs, grid) for some, theirs in batches])
    return irfft(torch.fft.rfft2(local, s=grid).mul_(gains), grid)[..., :size, :size]


def _accelerated(descend: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    weights = ahead = start
    for iteration in range(_KERNEL_ITERATIONS):
        weights, previous = descend(ahead).clamp_(min=0), weights
        ahead = torch.lerp(previous, weights, 1 + iteration / (iteration + 3))
    return weights


class _PrunedModel(UniformModel):
    def updated(self, weights: Tensor) -> Self:
        return type(self)(pruned(weights))


def camera_at(level: Level, focal_length: float) -> Camera:
    """Return the camera of one level, given its focal length at the finest."""
    return Camera(level.observed.shape, focal_length * scale_of(level.number))


def first_kernel(device: torch.device) -> Tensor:
    """Return the kernel that the pyramid starts from."""
    return torch.tensor([[0, 0, 0], [0, 0.5, 0.5], [0, 0, 0]], device=device)


def pruned(kernel: Tensor) -> Tensor:
    """Drop a kernel's faint values and its specks."""
    return kernels.pruned(kernel, _FAINT, _SPECK)


def mu_schedule(levels_done: int) -> list[float]:
    """Return μ for each iteration at one level."""
    iterations = range(ITER_MAX * levels_done, ITER_MAX * (levels_done + 1))
    return [max(_MIN_MU, MU / _CONTINUATION**n) for n in iterations]

"""A blur that varies across a plane: the shake of a turning camera, or a lens's own."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior import notices, parallel
from napari_dprior.estimation import description
from napari_dprior.estimation.estimate import Estimate
from napari_dprior.estimation.li2018 import camera_at, coarse_to_fine, kernel_step
from napari_dprior.estimation.planes.inference import Opinion, rescaled
from napari_dprior.estimation.planes.levels import Level, coarsest_level, scale_of, size_at
from napari_dprior.estimation.planes.looks import (
    Advice,
    EstimationInputs,
    Finding,
    Looks,
    give_verdict,
    motion_probability,
    predict_gain,
)
from napari_dprior.estimation.planes.search import alternate
from napari_dprior.operators import kernels
from napari_dprior.operators.fourier import Shape, irfft, rfft, shifted_spectrum, transfer
from napari_dprior.operators.planes import TiledBlur, even_edges
from napari_dprior.operators.shake import Camera, ShakeModel
from napari_dprior.progress import Monitor
from napari_dprior.restoration.stages import first_guess, total_variation

_FIRST_SIZE = 3.5
_MIN_SIDE = 40
_MAX_PIXELS = 700_000
# Poses take longer to form than a kernel, and coarse levels are cheap. The iterations of each
# pass, from the finest level:
_PASSES = ((3,), (5,), (5, 5), (5, 5, 5))
# How often the network refines the local kernels, at the finest level and the next.
_REFINEMENTS = (3, 1)
_JUDGED_LEVEL = 2
# The network takes the blur for uniform, so its places must be small.
_MIN_PLACE = 96
_PLACES = 4
_SMOOTHING = 1e-3
# A grid has more freedom to please the network, so its logarithm of error must be this much less.
_MARGIN = 0.2
_MAYBE_SHAKE, _SURELY_SHAKE = 0.3, 0.6


def estimate_nonuniform(
    uniform: Estimate, inputs: EstimationInputs, focal_length: float, monitor: Monitor
) -> Estimate:
    """Return local kernels if the network finds them nearer the truth than the uniform one."""
    kernel = uniform.kernel
    assert kernel is not None
    poses, weights = translations(kernel)
    uniform = replace(uniform, poses=poses, pose_weights=weights)
    local, middles = estimate_local_kernels(inputs, monitor.check)
    motion, rivals = motion_probability(local.opinion), []
    if motion > _MAYBE_SHAKE:
        shake = _estimate_shake(inputs, kernel, focal_length, monitor.span(0.1, 0.95))
        rivals.append(
            (shake.grid(), shake.grid(), description.describe_grid, shake.weighted_poses())
        )
    if motion < _SURELY_SHAKE:
        cells = Camera(inputs.level.observed.shape, 1).cells
        grids = (smooth_grid(one, middles, cells) for one in (local, narrow_local_kernels(local)))
        rivals.append((next(grids), next(grids), description.describe_field, (poses, weights)))
    # The network counts the specimen's softness as blur, so it compares kernels that still hold it.
    judged = [(_looked_at(inputs, rival[0], monitor.check)[1], *rival[1:]) for rival in rivals]
    found, grid, describe, path = min(
        judged, key=lambda row: row[0].opinion.given_error.mean().item()
    )
    own, advice = found.opinion, predict_gain(found, inputs.networks.gain_predictor)
    whole = kernel if uniform.reference is None else uniform.reference.to(kernel.device)
    shared = _opinion(inputs, whole.expand(*grid.shape[:2], -1, -1), monitor.check)
    # Such a blur is slight in some places, and others are empty, so two of them suffice.
    clearest, blur = (advice.gain / 3 - own.kernel_error[:, 0]).topk(2).indices, describe(grid)
    judgement = give_verdict(Advice(*(rows[clearest] for rows in advice)), blur)
    accepted = [one.label == notices.DEBLURRED for one in (judgement, uniform.verdict)]
    if (accepted[0], -own.given_error.mean() - _MARGIN) > (accepted[1], -shared.given_error.mean()):
        return Estimate(judgement if accepted[0] else uniform.verdict, grid, blur, *path)
    return uniform


def _estimate_shake(
    inputs: EstimationInputs, kernel: Tensor, focal_length: float, monitor: Monitor
) -> ShakeModel:
    """Return the poses' weights at full scale.

    They grow from the uniform `kernel`, and from a dot. The kernel may have
    caught only the calmest part of the image, or a blend of several.
    """
    finest, max_size = inputs.level, inputs.max_size
    expected = min(max_size, max(2 * kernels.reach(kernel) + 1, max_size // 5))
    last = max(0, math.ceil(math.log2(math.prod(finest.observed.shape) / _MAX_PIXELS)))
    top = min(
        coarsest_level(expected, _FIRST_SIZE),
        coarsest_level(min(finest.observed.shape), _MIN_SIDE),
    )
    top = max(top, last + 1)
    judged = min(top - 1, last + _JUDGED_LEVEL)

    def start(kernel: Tensor, level: Level) -> ShakeModel:
        wanted = max(7, size_at(2 * kernels.reach(kernel) + 1, level.number) + 4)
        size = min(size_at(max_size, level.number), wanted)
        kernel = kernels.magnified(kernel, scale_of(level.number), size)
        return ShakeModel.from_kernel(kernel, camera_at(level, focal_length), size)

    def finer(model: ShakeModel, level: Level) -> ShakeModel:
        return model.finer(camera_at(level, focal_length), size_at(max_size, level.number))

    def improve(models: list[ShakeModel], level: Level) -> tuple[list[ShakeModel], Tensor | None]:
        if level.number < last:
            return models, None
        advanced = partial(_advanced, here := replace(inputs, level=level), level.number - last)
        outcomes = parallel.each(advanced, models, level.observed.values, monitor.check)
        models = [model for model, _ in outcomes]
        if level.number == judged:
            errors = [_opinion(here, model.grid(), monitor.check).given_error for model in models]
            models = [models[int(torch.cat(errors, 1).mean(0).argmin())]]
        return models, outcomes[-1][1]

    dot = kernels.identity(3, kernel.device)
    starts = {top: partial(start, dot), top - 1: partial(start, kernel)}
    for level, models, latent in coarse_to_fine(finest, starts, finer, improve):
        if latent is not None:
            monitor.report(0.7 ** (level.number - last), models[-1].grid(), latent)
    return models[0].thinned()


def _advanced(
    inputs: EstimationInputs, levels_left: int, model: ShakeModel, check: Callable[[], None]
) -> tuple[ShakeModel, Tensor]:
    for iterations in _PASSES[min(levels_left, len(_PASSES) - 1)]:
        *_, (model, latent) = alternate(inputs.level, model, check, iterations)
    for _ in range(_REFINEMENTS[levels_left] if levels_left < len(_REFINEMENTS) else 0):
        model = _refined(inputs, model, check)
    return model, latent


def _refined(inputs: EstimationInputs, model: ShakeModel, check: Callable[[], None]) -> ShakeModel:
    """Refine some local kernels, and return the poses that come nearest to them all."""
    local, shape = model.spread(model.weights), (2 * model.size, 2 * model.size)
    chosen, found = _looked_at(inputs, model.grid(), check)
    better, weights = local.clone(), local.new_full((len(local), 1, 1), 0.02)
    for number, kernel in zip(chosen, found.likeliest, strict=True):
        given = kernels.framed(local[number], len(kernel))
        moved = kernel.roll(kernels.best_shift(kernel, given), (0, 1))
        # Where a kernel lies says how the camera turned, and the network does not keep that.
        rest = (kernels.centroid(given) - kernels.centroid(moved)).clamp(-0.7, 0.7)
        moved = irfft(shifted_spectrum(moved, rest), (len(moved), len(moved)))
        better[number], weights[number] = kernels.framed(moved, model.size), 1
    target = transfer(better, shape) * weights
    return model.updated(kernel_step(model, weights.expand(target.shape), target, shape))


def _opinion(inputs: EstimationInputs, grid: Tensor, check: Callable[[], None]) -> Opinion:
    """Return the network's opinion of a grid's kernels, in several places."""
    return _looked_at(inputs, grid, check)[1].opinion


def _looked_at(
    inputs: EstimationInputs, grid: Tensor, check: Callable[[], None]
) -> tuple[list[int], Finding]:
    """Show the network the squares about some cells, and return their numbers and its finding.

    It expects a uniform blur. So each square gets what the cell's own kernel would make of a
    restoration, in place of what the whole grid makes of it.
    """
    cells, size = (len(grid), grid.shape[1]), grid.shape[-1]
    rows, columns = (np.unique(np.linspace(0, count - 1, _PLACES).round()) for count in cells)
    chosen = [int(row * cells[1] + column) for row in rows for column in columns]
    local, observed = grid.flatten(0, 1)[chosen], inputs.level.observed.periodic(size)
    down, across = map(even_edges, inputs.level.observed.shape, cells)
    blur = TiledBlur(grid, (down, across), observed.shape)
    latent = total_variation(
        observed, blur, first_guess(observed, blur), grid.new_tensor(_SMOOTHING), 6, check
    )
    spectrum, varying = rfft(latent), blur.forward(latent)
    shape = observed.shape
    changes = (irfft(spectrum * transfer(kernel, shape), shape) - varying for kernel in local)
    middles, frame = even_middles(cells, grid.device)[chosen], max(17, size + 2)
    looks = looks_around(inputs, middles, max(_MIN_PLACE, 3 * frame), check, changes)[0]
    return chosen, looks.again(rescaled(local[:, None], 1, frame)[:, 0])


def translations(kernel: Tensor) -> tuple[Tensor, Tensor]:
    """Return a uniform kernel as poses with no roll, and their weights."""
    shifts = kernel.nonzero() - len(kernel) // 2
    return functional.pad(shifts.float(), (1, 0)), kernel[kernel > 0]


_FIELD_PLACES, _FRAME = 4, 29
_SIDES = (96, 192)
# As a share of the image's side: how far a place's kernel counts.
_REACH = 0.16
# As a share of the scale of a kernel's slopes, and at most, in pixels.
_SOFTNESS, _MAX_SOFTNESS = 0.6, 1.2


def even_middles(cells: Shape, device: torch.device) -> Tensor:
    """Return the ``(cells, 2)`` middles of equal cells, as shares of the height and the width."""
    rows, columns = (torch.arange(0.5, count, device=device) / count for count in cells)
    return torch.cartesian_prod(rows, columns)


def looks_around(
    inputs: EstimationInputs,
    middles: Tensor,
    side: int,
    check: Callable[[], None],
    changes: Iterable[Tensor] | None = None,
) -> tuple[Looks, Tensor]:
    """Return looks at a square about each place, and the middles of those that fit the image.

    `changes` holds planes for each place, which are added to the observed ones.
    """
    observed = inputs.level.observed
    shape, side = middles.new_tensor(observed.shape), min(side, *observed.shape)
    corners = (middles * shape - side / 2).clamp(min=0).minimum(shape - side).long()
    windows = [(..., slice(y, y + side), slice(x, x + side)) for y, x in corners.tolist()]
    squares = observed.cropped(lambda planes: torch.cat([planes[one] for one in windows]))
    if changes is not None:
        squares.values.add_(torch.cat([c[one] for c, one in zip(changes, windows, strict=True)]))
    looks = inputs.looks(squares, int(inputs.level.number > 1), check, len(middles))
    return looks, (corners + side / 2) / shape


def estimate_local_kernels(
    inputs: EstimationInputs, check: Callable[[], None]
) -> tuple[Finding, Tensor]:
    """Estimate the blur in each of several places on its own. Return those too."""
    side = min(max(_SIDES[0], min(inputs.level.observed.shape) // 3), _SIDES[1])
    middles = even_middles((_FIELD_PLACES, _FIELD_PLACES), inputs.networks.device)
    looks, middles = looks_around(inputs, middles, side, check)
    return Finding.mean(looks.repeated(looks.first(_FRAME), 4)[2:]), middles


def smooth_grid(found: Finding, middles: Tensor, cells: Shape) -> Tensor:
    """Return ``(rows, columns, n, n)`` kernels, by local linear regression on those of a survey."""
    apart = middles - even_middles(cells, middles.device)[:, None]
    # An empty place has an uncertain kernel, and takes that of its neighbours.
    weights = (-apart.square().sum(2) / (2 * _REACH**2) - found.opinion.kernel_error[:, 0]).softmax(
        1
    )
    terms = torch.cat([torch.ones_like(apart[..., :1]), apart / _REACH], 2)
    weighted = (terms * weights[..., None]).mT.cpu()
    normal = weighted @ terms.cpu() + torch.diag(torch.tensor([0, 0.15, 0.15]))
    shares = torch.linalg.solve(normal, weighted)[:, 0].to(middles.device)
    grid = torch.tensordot(shares, found.cautious, 1).clamp(min=0)
    return (grid / grid.sum((1, 2), True)).unflatten(0, cells)


def narrow_local_kernels(found: Finding) -> Finding:
    """Leave some softness to the specimen: a small place takes more of it for blur."""
    return found._replace(cautious=torch.stack([_narrowed(k) for k in found.cautious]))


def _narrowed(kernel: Tensor) -> Tensor:
    slopes = sum(kernel.diff(dim=axis).square().sum() for axis in (0, 1))
    scale = float(kernel.square().sum() / slopes) ** 0.5
    return kernels.narrowed(kernel, min(_MAX_SOFTNESS, _SOFTNESS * scale))

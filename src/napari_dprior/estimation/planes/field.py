"""A lens's blur that changes smoothly across the field, and the places that show any local blur."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from napari_dprior.estimation.planes.clues import Clues
from napari_dprior.estimation.planes.looks import Finding, Looks
from napari_dprior.operators import kernels
from napari_dprior.operators.fourier import Shape

_PLACES, _FRAME = 4, 29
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
    clues: Clues,
    middles: Tensor,
    side: int,
    check: Callable[[], None],
    changes: Iterable[Tensor] | None = None,
) -> tuple[Looks, Tensor]:
    """Return looks at a square about each place, and the middles of those that fit the image.

    `changes` holds planes for each place, which are added to the observed ones.
    """
    observed = clues.level.observed
    shape, side = middles.new_tensor(observed.shape), min(side, *observed.shape)
    corners = (middles * shape - side / 2).clamp(min=0).minimum(shape - side).long()
    windows = [(..., slice(y, y + side), slice(x, x + side)) for y, x in corners.tolist()]
    squares = observed.cropped(lambda planes: torch.cat([planes[one] for one in windows]))
    if changes is not None:
        squares.values.add_(torch.cat([c[one] for c, one in zip(changes, windows, strict=True)]))
    looks = clues.looks(squares, int(clues.level.number > 1), check, len(middles))
    return looks, (corners + side / 2) / shape


def survey(clues: Clues, check: Callable[[], None]) -> tuple[Finding, Tensor]:
    """Estimate the blur in each of several places on its own. Return those too."""
    side = min(max(_SIDES[0], min(clues.level.observed.shape) // 3), _SIDES[1])
    middles = even_middles((_PLACES, _PLACES), clues.networks.device)
    looks, middles = looks_around(clues, middles, side, check)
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


def narrowed(found: Finding) -> Finding:
    """Leave some softness to the specimen: a small place takes more of it for blur."""
    return found._replace(cautious=torch.stack([_narrowed(k) for k in found.cautious]))


def _narrowed(kernel: Tensor) -> Tensor:
    slopes = sum(kernel.diff(dim=axis).square().sum() for axis in (0, 1))
    scale = float(kernel.square().sum() / slopes) ** 0.5
    return kernels.narrowed(kernel, min(_MAX_SOFTNESS, _SOFTNESS * scale))

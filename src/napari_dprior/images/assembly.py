"""Put the planes' results together, in the user's order of axes."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch.nn import functional

from napari_dprior.blur import kernels
from napari_dprior.blur.camera import Camera
from napari_dprior.estimation.description import Description
from napari_dprior.estimation.request import Estimate
from napari_dprior.estimation.verdict import Verdict
from napari_dprior.images import tiles
from napari_dprior.images.devices import CPU, resolve
from napari_dprior.images.plane import Finding, Planes
from napari_dprior.images.recipe import Recipe
from napari_dprior.images.stack import Index, Stack
from napari_dprior.monitor import Monitor
from napari_dprior.parallel import side_by_side, width_for
from napari_dprior.result import DeblurResult


def latent(stack: Stack, found: Mapping[Index, Finding], monitor: Monitor) -> Any:
    """Return the restored array."""
    channels = stack.array.shape[-3]
    image = _image(stack, found, "latent", Recipe.restore, channels, _dtype(found), monitor)
    return stack.in_user_order(image)


def latent_and_residual(
    stack: Stack, found: Mapping[Index, Finding], monitor: Monitor
) -> dict[str, Any]:
    """Return the restored array, and where it disagrees with the input."""
    channels, work = stack.array.shape[-3], Recipe.restore_and_check
    both = _image(stack, found, "restored", work, 2 * channels, _dtype(found), monitor)
    latent, residual = both[..., :channels, :, :], both[..., channels:, :, :]
    if not stack.lazy:  # Neither should keep the other in memory.
        latent = latent.copy()
    return {
        "latent": stack.in_user_order(latent),
        "residual": stack.in_user_order(residual.astype(np.float32)),
    }


def activation(stack: Stack, found: Mapping[Index, Finding], monitor: Monitor) -> Any:
    """Return the C9 maps."""
    return _image(stack, found, "activation", Recipe.activation, 1, np.float32, monitor)[
        ..., 0, :, :
    ]


def by_plane(values: ArrayLike, stack: Stack) -> Any:
    """Return an array over the planes, or the plain value for a single image."""
    array = np.asarray(values).reshape(stack.planes)
    return array if stack.planes else array.item()


def blurs(estimates: Sequence[Estimate], leading: Index, planes: Planes) -> dict[str, Any]:
    """Return the kernels, poses and weights, padded to common sizes."""
    options = planes.options
    least = 3 if options.kernel_size == "auto" else options.kernel_size
    found = [kernels.identity(least, CPU) if e.kernel is None else e.kernel for e in estimates]
    size = max(least, *(kernel.shape[-1] for kernel in found))
    cells = Camera(planes.shape, 1).cells if options.mode == "nonuniform" else ()
    grids = [kernels.framed(kernel, size).expand(*cells, size, size) for kernel in found]

    def joined(parts: list[torch.Tensor]) -> Any:
        return torch.stack(parts).view(*leading, *parts[0].shape).numpy()

    if not cells:
        return {"kernel": joined(grids), "poses": None, "pose_weights": None}
    poses = [torch.zeros(1, 3) if e.poses is None else e.poses for e in estimates]
    weights = [torch.ones(1) if e.pose_weights is None else e.pose_weights for e in estimates]
    most = max(map(len, weights))
    return {
        "kernel": joined(grids),
        "poses": joined([functional.pad(part, (0, 0, 0, most - len(part))) for part in poses]),
        "pose_weights": joined([functional.pad(part, (0, most - len(part))) for part in weights]),
    }


def estimate_of(result: DeblurResult, index: Index) -> Estimate:
    """Take one plane's estimate back out of a result."""
    label, reason, kind, size = (
        np.asarray(values)[index].item()
        for values in (result.verdict, result.reason, result.blur_kind, result.blur_size)
    )
    if kind == "none":
        return Estimate(Verdict(label, reason))
    kernel = torch.tensor(result.kernel[() if result.options["shared_kernel"] else index])
    if kind != "varying":
        kernel = kernel.reshape(-1, *kernel.shape[-2:])[0]
    gamma = np.asarray(result.gamma)[index].item()
    return Estimate(Verdict(label, reason), kernel, Description(kind, size), gamma=gamma)


def _dtype(found: Mapping[Index, Finding]) -> Any:
    return np.result_type(*{finding.recipe.dtype for finding in found.values()})


def _image(
    stack: Stack,
    found: Mapping[Index, Finding],
    name: str,
    work: tiles.Work,
    channels: int,
    dtype: Any,
    monitor: Monitor,
) -> Any:
    if stack.lazy:
        recipes = {index: finding.recipe for index, finding in found.items()}
        return tiles.apply_lazily(work, recipes, stack, channels, dtype)
    out = np.empty((*stack.planes, channels, *stack.shape), dtype)
    left = [index for index, finding in found.items() if name not in finding.images]
    for index in found.keys() - left:
        out[index] = found[index].images.pop(name)  # Each is freed as soon as it is copied.

    def fill(index: Index, part: Monitor) -> None:
        tiles.apply(work, found[index].recipe, stack.array[index], out[index], part)

    device = resolve(next(iter(found.values())).recipe.options.device)
    side_by_side(fill, left, monitor, width_for(math.prod(stack.shape), device))
    monitor.report(1)
    return out

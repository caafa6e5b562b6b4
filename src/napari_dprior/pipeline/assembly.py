"""Collect what was found in each image into one `DeblurResult`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import expit
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from napari_dprior.array_types import Index, Pixels
from napari_dprior.arrays.stack import Stack
from napari_dprior.estimation.estimate import Estimate
from napari_dprior.operators.camera import Camera
from napari_dprior.optics import Optics
from napari_dprior.options import Options
from napari_dprior.pipeline.analysis import Finding
from napari_dprior.pipeline.plans import RestorationPlan
from napari_dprior.psf import boxes, zernike
from napari_dprior.psf.widths import widths
from napari_dprior.result import DeblurResult, PsfByDepth


def by_image(values: Any, stack: Stack) -> Any:
    """Return an array over the stack's images, or the plain value for a single image."""
    array = np.asarray(values).reshape(stack.counts)
    return array if stack.counts else array.item()


def iterations(plans: Iterable[RestorationPlan], stack: Stack, options: Options) -> Any:
    """Return how many iterations the classic restoration runs on each image."""
    classic = options.restoration == "classic"
    return by_image([plan.iterations for plan in plans], stack) if classic else None


def plane_gains(plans: Iterable[RestorationPlan], stack: Stack) -> Any:
    """Return how brightly each plane of each volume was lit, or None for planes."""
    if stack.ndim == 2:
        return None
    gains = [plan.calibration.plane_gains or np.ones(stack.shape[0]) for plan in plans]
    return _led_by(stack.counts, np.array(gains))


def plane_shifts(plans: Iterable[RestorationPlan], stack: Stack) -> Any:
    """Return how far each plane of each volume had moved, or None if none was moved back."""
    each = [plan.calibration.jitter.shifts if plan.repairs.jitter else () for plan in plans]
    still = np.zeros((stack.shape[0], 2))
    return _led_by(stack.counts, np.array([one or still for one in each])) if any(each) else None


def repairs(plans: Iterable[RestorationPlan], stack: Stack) -> Any:
    """Return what was mended in each image."""
    return by_image([asdict(plan.repairs) for plan in plans], stack)


def given_widths(psfs: Mapping[Index, Pixels | PsfByDepth], stack: Stack) -> Any:
    """Return the widths of each volume's PSF at the middle depth, or None for planes."""
    if stack.ndim == 2:
        return None
    middles = (psf.at() if isinstance(psf, PsfByDepth) else psf for psf in psfs.values())
    return _led_by(stack.counts, np.array([widths(torch.tensor(psf)) for psf in middles]))


def deblur_result(
    stack: Stack,
    options: Options,
    optics: Mapping[Index, Optics | None],
    findings: Sequence[Finding],
    common: Estimate | None,
    images: Sequence[Any],
) -> DeblurResult:
    """Return the result; `images` are the latent image, its residual and the blur map.

    If there is a `common` estimate, its kernel is returned once for all the images.
    """
    estimates = [finding.estimate for finding in findings]
    blurs, leading = (estimates, stack.counts) if common is None else ([common], ())
    latent, residual, activation = images
    result = DeblurResult(
        latent=latent,
        residual=residual,
        activation=activation,
        kernel=_led_by(leading, _kernels(blurs, stack, options)),
        probability_before=by_image([expit(f.before.logit) for f in findings], stack),
        probability_after=by_image([expit(f.logit_after) for f in findings], stack),
        verdict=by_image([e.verdict.label for e in estimates], stack),
        reason=by_image(
            [f.estimate.verdict.with_notices(f.plan.notices).reason for f in findings], stack
        ),
        blur_kind=by_image([e.blur.kind for e in estimates], stack),
        blur_size=by_image([e.blur.size for e in estimates], stack),
        gamma=by_image([e.gamma for e in estimates], stack) if stack.ndim == 2 else 1.0,
        pooled=by_image([e.pooled for e in estimates], stack),
        poses=None,
        pose_weights=None,
        options=asdict(options),
        repairs=repairs([finding.plan for finding in findings], stack),
        iterations=iterations([finding.plan for finding in findings], stack, options),
    )
    if options.mode == "nonuniform":
        poses = [torch.zeros(1, 3) if e.poses is None else e.poses for e in blurs]
        weights = [torch.ones(1) if e.pose_weights is None else e.pose_weights for e in blurs]
        return replace(
            result, poses=_padded(leading, poses), pose_weights=_padded(leading, weights)
        )
    if stack.ndim == 2:
        return result
    pairs = zip(estimates, optics.values(), strict=True)
    aberrations = [{n: e.aberrations.get(n, 0.0) for n in zernike.NAMES} for e in estimates]
    sizes = [(0.0, 0.0, 0.0) if e.kernel is None else widths(e.kernel) for e in estimates]
    return replace(
        result,
        optics=by_image([asdict(e.optics or given or Optics()) for e, given in pairs], stack),
        aberrations=by_image(aberrations, stack),
        psf_widths=_led_by(stack.counts, np.array(sizes)),
        psf_by_depth=_by_depth(blurs, result.kernel),
        plane_gains=plane_gains([finding.plan for finding in findings], stack),
        plane_shifts=plane_shifts([finding.plan for finding in findings], stack),
    )


def _by_depth(estimates: Sequence[Estimate], kernels: NDArray[np.float32]) -> PsfByDepth | None:
    """Stack the PSFs in the kernels' frame. One that does not vary is repeated at every depth."""
    if not (varying := next((e.by_depth for e in estimates if e.by_depth), None)):
        return None
    frame = kernels.shape[-3:]
    psfs = np.repeat(kernels.reshape(-1, 1, *frame), len(varying.planes), 1)
    for own, estimate in zip(psfs, estimates, strict=True):
        if estimate.by_depth:
            own[:] = boxes.stacked([*map(estimate.by_depth.at, varying.planes), own[0]])[:-1]
    return PsfByDepth(psfs=_led_by(kernels.shape[:-3], psfs), planes=varying.planes)


def _kernels(estimates: Sequence[Estimate], stack: Stack, options: Options) -> NDArray[np.float32]:
    """Stack the kernels in one frame, with the identity for an image that stays as it is."""
    least = options.kernel_size if options.kernel_size != "auto" and stack.ndim == 2 else 3
    identity = np.ones((1,) * stack.ndim, np.float32)
    cells: Index = ()
    if options.mode == "nonuniform":
        cells = Camera((stack.shape[0], stack.shape[1]), 1).cells
    found = [identity if e.kernel is None else e.kernel.numpy() for e in estimates]
    grids = [np.broadcast_to(k, (*cells, *k.shape[-stack.ndim :])) for k in found]
    framed = boxes.stacked([grid[cell] for grid in grids for cell in np.ndindex(cells)], least)
    return _led_by((len(estimates), *cells), framed)


def _padded(leading: Index, parts: list[Tensor]) -> NDArray[np.float32]:
    return _led_by(leading, pad_sequence(parts, batch_first=True).numpy())


def _led_by(leading: Index, array: Any) -> Any:
    return array.reshape(*leading, *array.shape[1:])

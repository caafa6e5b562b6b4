"""Collect what was found in each image into one `DeblurResult`."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import expit
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from napari_dprior.array_types import Index
from napari_dprior.arrays.stack import Stack
from napari_dprior.estimation.estimate import Estimate
from napari_dprior.operators.camera import Camera
from napari_dprior.optics import Optics, by_index
from napari_dprior.options import Options
from napari_dprior.pipeline.analysis import Finding
from napari_dprior.pipeline.job import Job
from napari_dprior.psf import boxes, zernike
from napari_dprior.psf.widths import widths
from napari_dprior.result import DeblurResult, PsfByDepth
from napari_dprior.wording import in_words


def by_image(values: Any, stack: Stack) -> Any:
    """Return an array over the stack's images, or the plain value for a single image."""
    array = np.asarray(values).reshape(stack.counts)
    return array if stack.counts else array.item()


def assemble(
    job: Job, findings: Sequence[Finding], latent: Any, residual: Any = None
) -> DeblurResult:
    """Return the result of a run, as yet without its blur map."""
    stack, options = job.stack, job.options
    estimates, plans = [f.estimate for f in findings], [f.plan for f in findings]
    told = [f.estimate.verdict.with_notices(f.plan.notices).notices for f in findings]
    notices = np.empty(len(told), object)
    for number, own in enumerate(told):
        notices[number] = list(own)
    values: dict[str, Any] = {
        "verdict": [e.verdict.label for e in estimates],
        "reason": [
            in_words(own if job.kernel is None else e.verdict.notices)
            for own, e in zip(told, estimates, strict=True)
        ],
        "notices": notices,
        "blur_kind": [e.blur.kind for e in estimates],
        "blur_size": [e.blur.size for e in estimates],
        "pooled": [e.pooled for e in estimates],
        "probability_before": [expit(f.before.logit) if f.before else None for f in findings],
        "probability_after": [expit(f.logit_after) for f in findings],
        "repairs": [asdict(plan.repairs) for plan in plans],
    }
    if options.restoration == "classic":
        values["iterations"] = [plan.iterations for plan in plans]
    if stack.ndim == 2:
        values["gamma"] = [e.gamma for e in estimates]
    elif job.kernel is None:
        pairs = zip(estimates, by_index(options.optics, stack.counts).values(), strict=True)
        values["optics"] = [asdict(e.optics or given or Optics()) for e, given in pairs]
        values["aberrations"] = [
            dict.fromkeys(zernike.NAMES, 0.0) | e.aberrations for e in estimates
        ]
    fields = {name: by_image(each, stack) for name, each in values.items()}
    fields |= _of_volumes(stack, findings) if stack.ndim == 3 else {}
    fields |= dict.fromkeys(("kernel", "poses", "pose_weights", "activation"))
    fields |= _blurs(stack, options, estimates) if job.kernel is None else {}
    return DeblurResult(latent=latent, residual=residual, options=options.keywords, **fields)


def _of_volumes(stack: Stack, findings: Sequence[Finding]) -> dict[str, Any]:
    """Return the widths of each PSF, and how each plane was lit and had moved."""
    depth, plans = stack.shape[0], [finding.plan for finding in findings]
    kernels = [finding.estimate.kernel for finding in findings]
    shifts = [plan.calibration.jitter.shifts if plan.repairs.jitter else () for plan in plans]
    rows = {
        "psf_widths": [(0.0, 0.0, 0.0) if psf is None else widths(psf) for psf in kernels],
        "plane_gains": [plan.calibration.plane_gains or np.ones(depth) for plan in plans],
        "plane_shifts": any(shifts) and [one or np.zeros((depth, 2)) for one in shifts],
    }
    return {name: _led_by(stack.counts, np.array(each)) for name, each in rows.items() if each}


def _blurs(stack: Stack, options: Options, estimates: Sequence[Estimate]) -> dict[str, Any]:
    """Return the kernels and the poses. A kernel that all images were made to share comes once."""
    leading = stack.counts
    if options.shared_kernel is True and (common := _common(estimates, stack.ndim)):
        estimates, leading = [common], ()
    kernel = _led_by(leading, _kernels(estimates, stack, options))
    if options.mode == "uniform":
        return {"kernel": kernel, "psf_by_depth": _by_depth(estimates, kernel)}
    poses = [torch.zeros(1, 3) if e.poses is None else e.poses for e in estimates]
    weights = [torch.ones(1) if e.pose_weights is None else e.pose_weights for e in estimates]
    return {
        "kernel": kernel,
        "poses": _padded(leading, poses),
        "pose_weights": _padded(leading, weights),
    }


def _common(used: Sequence[Estimate], ndim: int) -> Estimate | None:
    """Return the estimate that stands for all the images, if any does. Blank planes have no say."""
    shared = [estimate for estimate in used if estimate.pooled or ndim == 3] or used
    kernels = [np.empty(0) if e.kernel is None else e.kernel.numpy() for e in shared]
    return shared[0] if all(np.array_equal(kernel, kernels[0]) for kernel in kernels) else None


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

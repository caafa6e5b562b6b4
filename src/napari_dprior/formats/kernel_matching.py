"""Fit a kernel to an image by what their files say: which plane gets which, and at what scale."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_dprior.arrays.stack import Stack
from napari_dprior.formats.kernel_file import AXES_HELP, Kernel, plane_role
from napari_dprior.notices import warn

_SAME_SIZE = 0.02
# Beads are seldom taken in steps that differ more from the specimen's.
_USUAL_RATIO = 2.5
_Z_STEP = " Check the z step of both: if a file's is a placeholder, state the true z_step."


def axes_for(kernel: Kernel, letters: str, planes: Sequence[int]) -> str:
    """Return the kernel's axes. If its file does not say, only one reading may be possible.

    `letters` and `planes` are the names and lengths of the image's axes besides Y and X.
    """
    leading = kernel.values.shape[:-2]
    if kernel.axes:
        return kernel.axes
    long = [n for n in leading if n > 1]
    theirs = [(letter, n) for letter, n in zip(letters, planes, strict=True) if n > 1]
    if kernel.ours:  # It has the shape that `deblur` gave it.
        extra = len(leading) - len(planes)
        if leading[: len(planes)] == tuple(planes) and extra in (0, 2):
            return "".join(map(plane_role, letters)) + "G" * extra + "YX"
        if len(leading) == 2:
            return "GGYX"
    # Along z, or an axis with no name, a PSF with as many planes may well be 3D.
    if not long or (long == [n for _, n in theirs] and all(x in "TCS" for x, _ in theirs)):
        roles = iter(plane_role(letter) for letter, _ in theirs)
        return "".join(next(roles) if n > 1 else "P" for n in leading) + "YX"
    raise ValueError(
        f"The kernel has shape {kernel.values.shape}, and its file does not say what its axes "
        f"are. Say so with --kernel-axes, such as CYX: {AXES_HELP}. For a 3D PSF, add --3d."
    )


def by_plane(values: Any, axes: str, letters: str, planes: Sequence[int]) -> Any:
    """Return ``(*planes, ...)``: the kernel, grid or 3D PSF for each of the image's planes."""
    kept = [n for n, role in enumerate(axes) if role in "GYX" or values.shape[n] > 1]
    values, axes = values.reshape([values.shape[n] for n in kept]), "".join(axes[n] for n in kept)
    free = [n for n, length in enumerate(planes) if length > 1]
    places: dict[int, int] = {}
    for number in sorted(range(len(axes)), key=lambda n: axes[n] == "P"):
        if (role := axes[number]) in "GZYX":
            continue
        fitting = [n for n in free if planes[n] == values.shape[number]]
        roles = {n: plane_role(letters[n]) for n in fitting}
        exact = [n for n in fitting if roles[n] == role]
        loose = [n for n in fitting if letters[n] == "Q" or (role == "P" and roles[n] == "T")]
        if not (found := exact or loose):
            word = {"C": "channels", "T": "time points"}.get(role, "planes")
            shown = ", ".join(f"{n} along {x}" for x, n in zip(letters, planes, strict=True))
            raise ValueError(
                f"The kernel has {values.shape[number]} {word}, and the image has "
                f"{shown or 'one plane'}. Give one kernel, or one for each."
            )
        places[found[0]] = number
        free.remove(found[0])
    own = [n for n, role in enumerate(axes) if role in "GZYX"]
    values = values.transpose([places[n] for n in sorted(places)] + own)
    if not places and "G" not in axes:
        return values
    values = np.expand_dims(values, tuple(n for n in range(len(planes)) if n not in places))
    return np.broadcast_to(values, (*planes, *values.shape[len(planes) :]))


def for_planes(kernel: Kernel, stack: Stack) -> Kernel:
    """Return a kernel, or a grid of them, for each plane."""
    kernel = replace(kernel, axes=(axes := axes_for(kernel, stack.letters, stack.counts)))
    if kernel.has_depth:
        raise ValueError(
            "The kernel is a 3D PSF. For a z-stack, choose 3D (--3d). Otherwise give its plane in "
            "focus, or, if it holds a kernel for each plane or channel, say so: label that axis t "
            "or c, or add --kernel-axes PYX or CYX."
        )
    values = at_scale(kernel.values, kernel.steps[1:], stack.steps)
    return Kernel(by_plane(values, axes, stack.letters, stack.counts), None)


def for_volumes(kernel: Kernel, stack: Stack) -> Kernel:
    """Return a 3D PSF for each volume."""
    fitted = kernel.mapped(lambda values: _for_volumes(kernel, values, stack))
    ratio = step_ratio(kernel.z_step, stack.steps[0])
    return replace(fitted, depths=tuple((plane * ratio, psfs) for plane, psfs in fitted.depths))


def step_ratio(above: float | None, below: float | None) -> float:
    """Return the ratio of two steps, or 1 if one is not known."""
    return above / below if above and below else 1.0


def _for_volumes(kernel: Kernel, values: Any, stack: Stack) -> Any:
    leading = [n for n in values.shape[:-2] if n > 1]
    if not kernel.axes and len(leading) in (1, 2):
        values = values.reshape(*leading, *values.shape[-2:])
    axes = kernel.axes or {1: "ZYX", 2: "CZYX" * (leading[:1] != leading[1:])}.get(len(leading), "")
    if "Z" not in axes or values.shape[axes.index("Z")] == 1:
        raise ValueError(
            f"The kernel has shape {kernel.values.shape} and axes {kernel.axes or 'unknown'}, and "
            "3D needs a PSF with depth. Give a z-stack of a bead, or say which axis is z."
        )
    values = at_scale(np.moveaxis(values, axes.index("Z"), -3), kernel.steps, stack.steps)
    return by_plane(values, axes.replace("Z", "")[:-2] + "ZYX", stack.letters, stack.counts)


def at_scale(values: Any, theirs: Sequence[float | None], ours: Sequence[float | None]) -> Any:
    """Resample the last axes from the kernel's steps to the image's, where both are known."""
    from napari_dprior.psf.resampling import resampled

    factors = list(map(step_ratio, theirs, ours))
    if all(abs(factor - 1) <= _SAME_SIZE for factor in factors):
        return values
    old, new = (" by ".join(f"{s:.4g}" if s else "?" for s in steps) for steps in (theirs, ours))
    doubt = len(factors) == 3 and not 1 / _USUAL_RATIO <= factors[0] <= _USUAL_RATIO
    warn(f"The kernel was resampled from its {old} µm to the image's {new} µm." + _Z_STEP * doubt)
    return resampled(values, factors)

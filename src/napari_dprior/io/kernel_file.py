"""Kernels and PSFs: their files, and how one is fitted to an image."""

import hashlib
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from napari_dprior import drafts
from napari_dprior.io import record
from napari_dprior.io.image import Axis, Channel, Image, plain_axes, positive
from napari_dprior.io.stack import Stack
from napari_dprior.notices import Routine, warn
from napari_dprior.result import PsfByDepth

ORIGINS_KEY = "psf_origins"
# The ratio of two wavelengths beyond which they are not those of one channel.
_CLEARLY_OTHER = 1.12

Origin = dict[str, Any]
"""Any of "name", "optics", "kind" (beads, theory or estimate), "count" and "diameter"."""


def origins_in(
    note: Mapping[str, Any], channels: Sequence[Channel], count: int
) -> tuple[Origin, ...]:
    """Return the origin of each of `count` channels, from a file's or a layer's metadata."""
    found = note.get(ORIGINS_KEY) or _recorded(note)
    found = found if len(found) == count else [{}] * count
    channels = channels if len(channels) == count else [Channel()] * count
    origins = []
    for origin, channel in zip(found, channels, strict=True):
        emission = {"wavelength": channel.emission / 1000} if channel.emission else {}
        named = {"name": channel.name} | origin | {"optics": emission | origin.get("optics", {})}
        origins.append({key: value for key, value in named.items() if value})
    return tuple(origins) if any(origins) else ()


def _recorded(note: Mapping[str, Any]) -> list[Origin]:
    if beads := note.get("measured_psf"):
        return [
            {"kind": "beads", "count": len(one["beads"]), "shift_nm": one.get("chromatic_shift_nm")}
            | {name: one[name] for name in ("diameter", "optics")}
            for one in beads
        ]
    if theory := note.get("theoretical_psf"):
        return [{"kind": "theory", "optics": one} for one in np.ravel(theory["optics"])]
    if "verdict" not in note:
        return []
    count = max(1, int(np.max(note.get("pooled", 1))))
    stated = np.ravel(note.get("options", {}).get("optics"))
    return [{"kind": "estimate", "count": count, "optics": one or {}} for one in stated]


def match_channels(
    origins: Sequence[Origin], channels: Sequence[Channel], needed: Sequence[int], force: bool
) -> list[int]:
    """Return the PSF of each channel: by name, else by wavelength, else by position.

    Only the `needed` channels must have one. Unless forced, one of another wavelength is refused.
    """
    found = {n: _by_identity(origins, channels[n]) for n in needed}
    spare = [number for number in range(len(origins)) if number not in found.values()]
    places = range(len(channels)) if len(origins) == len(channels) else needed
    unmatched = [n for n in places if found.get(n) is None]
    if len(origins) == 1:
        found = dict.fromkeys(needed, 0)
    elif len(spare) == len(unmatched):
        found |= dict(zip(unmatched, spare, strict=True))
    for n in needed:
        channel, name = channels[n], channels[n].name or f"channel {n}"
        if (number := found[n]) is None:
            raise ValueError(
                f"The kernel has {len(origins)} channels, and none is known to be that of {name}. "
                "Give one kernel, or one for each."
            )
        if not force and _mismatch(origins[number], channel) > _CLEARLY_OTHER:
            own = 1000 * origins[number]["optics"]["wavelength"]
            raise ValueError(
                f"The PSF is for {own:.0f} nm, and {name} "
                f"emits at {channel.emission:.0f} nm. Give each channel its own PSF, leave this "
                "channel out, or force it."
            )
    return [found.get(n) or 0 for n in range(len(channels))]


def _by_identity(origins: Sequence[Origin], channel: Channel) -> int | None:
    """Names such as "Ch1" mean nothing, so a wavelength overrules them."""
    possible = [n for n, one in enumerate(origins) if _mismatch(one, channel) <= _CLEARLY_OTHER]
    named = [
        n for n in possible if origins[n].get("name", "").casefold() == channel.name.casefold()
    ]
    if channel.name and len(named) == 1:
        return named[0]
    ratios = {n: ratio for n in possible if (ratio := _mismatch(origins[n], channel))}
    nearest = [n for n, ratio in ratios.items() if ratio == min(ratios.values())]
    return nearest[0] if len(nearest) == 1 else None


def _mismatch(origin: Origin, channel: Channel) -> float:
    """Return the longer wavelength over the shorter, or 0 if one is not known."""
    if not (channel.emission and (own := origin.get("optics", {}).get("wavelength"))):
        return 0.0
    return float(max(ratio := 1000 * own / channel.emission, 1 / ratio))


FORMAT_VERSION = 3
"""Version 3 added PSFs by depth. Other kernels are still written as version 2."""
AXES_KEY, PLANES_KEY = "kernel_axes", "psf_planes"
AXES_HELP = (
    "a letter for each axis, ending in YX: P planes, T time points, C channels, "
    "Z the depth of a 3D PSF, GG a grid across the image"
)


@dataclass(frozen=True)
class Kernel:
    """A kernel or a PSF, and what its source says of it."""

    values: NDArray[np.float32]
    axes: str | None
    """As in `AXES_HELP`, or None if the source does not say."""
    pixel_size: tuple[float, float] | None = None
    z_step: float | None = None
    """In µm."""
    ours: bool = False
    """Whether it was saved from a result, whose shape then says what it is."""
    depths: tuple[tuple[float, NDArray[np.float32]], ...] = ()
    """If it varies with depth: planes, each with PSFs like `values`, which is the middle one."""
    origins: tuple[Origin, ...] = ()
    """For each channel, if anything is known."""

    @property
    def channel_count(self) -> int:
        return self._length("C")

    @property
    def has_depth(self) -> bool:
        return self._length("Z") > 1

    def _length(self, letter: str) -> int:
        return int(dict(zip(self.axes or "", self.values.shape, strict=False)).get(letter, 1))

    @property
    def by_depth(self) -> PsfByDepth | None:
        """The last three axes of `values` must be the PSF's."""
        if not self.depths:
            return None
        planes, psfs = zip(*self.depths, strict=True)
        return PsfByDepth(psfs=np.stack(psfs, -4), planes=planes)

    @property
    def whole(self) -> NDArray[np.float32] | PsfByDepth:
        """As `deconvolve` takes it."""
        return self.by_depth or self.values

    @property
    def steps(self) -> tuple[float | None, ...]:
        """Along z, y and x."""
        return self.z_step, *(self.pixel_size or (None, None))

    @property
    def digest(self) -> str:
        """The SHA-256 of its values."""
        digest = hashlib.sha256(self.values.tobytes())
        for plane, psfs in self.depths:
            digest.update(repr(plane).encode() + psfs.tobytes())
        return digest.hexdigest()

    def for_image(self, stack: Stack, left_alone: Sequence[object], force: bool) -> "Kernel":
        """Return a kernel or a PSF for each of a stack's planes or volumes, at its scale.

        A channel that is `left_alone` needs none. Unless forced, one of another wavelength is
        refused.
        """
        needed = [number for number, reason in enumerate(left_alone) if not reason]
        kernel = self._for_channels(stack.each_channel, needed, force)
        origins = tuple(kernel.origins[n] for n in needed) if kernel.origins[1:] else kernel.origins
        fit = fit_to_volumes if stack.ndim == 3 else fit_to_planes
        return replace(fit(kernel, stack), origins=origins)

    def _for_channels(
        self, channels: Sequence[Channel], needed: Sequence[int], force: bool
    ) -> "Kernel":
        if (
            not self.axes
            and len(needed) < len(channels)
            and self.values.shape[:-2] == (len(needed),)
        ):
            self = replace(self, axes="CYX")
        if not self.origins and self.channel_count != len(needed):
            return self
        origins = self.origins or ({},) * self.channel_count
        order = match_channels(origins, channels, needed, force)
        if len(origins) == 1:
            return self
        ordered = self.mapped(lambda values: values.take(order, (self.axes or "").index("C")))
        return replace(ordered, origins=tuple(origins[n] for n in order))

    def mapped(self, change: Callable[[Any], Any]) -> "Kernel":
        """Change the values at every depth."""
        depths = tuple((plane, change(psfs)) for plane, psfs in self.depths)
        return replace(self, values=change(self.values), depths=depths)


def save_kernel(
    path: str | os.PathLike[str],
    kernel: ArrayLike | PsfByDepth,
    *,
    axes: str | None = None,
    pixel_size: float | None = None,
    z_step: float | None = None,
    overwrite: bool = False,
) -> None:
    """Write a kernel, a PSF, a grid of kernels or a stack of any of them as a float32 TIFF.

    Parameters
    ----------
    path : path
    kernel : array or PsfByDepth
    axes : str, optional
        A letter for each axis, ending in "YX": P for planes, T for time points, C for channels,
        Z for the depth of a 3D PSF, and GG for a grid from non-uniform mode. With it,
        ``dprior deblur --kernel`` never has to go by the shape. The depths of a `PsfByDepth` get
        no letter.
    pixel_size, z_step : float, optional
        In µm. With them, the kernel is resampled for an image that has others.
    overwrite : bool

    Raises
    ------
    FileExistsError
        If the file exists and `overwrite` is false.
    ValueError
        If `path` is a folder.
    """
    path, by_depth = Path(path), kernel if isinstance(kernel, PsfByDepth) else None
    values = by_depth.at() if by_depth else np.asarray(kernel, np.float32)
    if by_depth and not (axes := axes or "P" * (values.ndim - 3) + "ZYX").upper().endswith("ZYX"):
        raise ValueError(f"The axes {axes} do not fit PSFs by depth. Let them end in ZYX.")
    if values.ndim < 2 or not values.size:
        raise ValueError(f"The kernel has shape {values.shape}. Pass a 2-D array or a stack.")
    if any(step is not None and positive(step) != step for step in (pixel_size, z_step)):
        raise ValueError("pixel_size and z_step are lengths in µm. Give numbers above 0.")
    drafts.check_replaceable(path)
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True.")
    axes = check_axes(axes, values.shape) if axes else "YX" if values.ndim == 2 else None
    steps = (pixel_size, pixel_size) if pixel_size else None
    write_kernel(path, Kernel(values, axes, steps, z_step, depths=depths_of(by_depth)))


def write_kernel(path: Path, kernel: Kernel) -> None:
    """Write a kernel with all that is known of it."""
    from napari_dprior.io import tiff_writing

    with drafts.drafted(path) as (draft,):
        picture = image_of(kernel)
        # In this order only OME could hold them, which Fiji does not look for under a plain ".tif".
        if (
            picture.letters.endswith("CZYX")
            and "Q" not in picture.letters
            and ".ome." not in path.name
        ):
            tiff_writing.write_for_imagej(draft, picture)
        else:
            tiff_writing.write(draft, picture)


def image_of(kernel: Kernel) -> Image:
    """Return a kernel as its file has it."""
    steps = dict(zip("ZYX", kernel.steps, strict=True))
    letters = re.sub("[PG]", "Q", kernel.axes or "Q" * (kernel.values.ndim - 2) + "YX")
    axes = (Axis(x, float(step), "µm") if (step := steps.get(x)) else Axis(x) for x in letters)
    picture = Image(kernel.values, tuple(axes))
    note = record.record(**{ORIGINS_KEY: list(kernel.origins)} if kernel.origins else {})
    return label_kernel(picture, kernel.axes, note, kernel.by_depth)


def load_kernel(path: str | os.PathLike[str], *, by_depth: bool = False) -> Any:
    """Read a kernel from `save_kernel` or ``dprior deblur``, or any file of a measured PSF.

    Parameters
    ----------
    path : path
    by_depth : bool
        For a file of PSFs that vary with depth, return them all, and not only the middle one.

    Returns
    -------
    ndarray or PsfByDepth
    """
    kernel = read_kernel(Path(path))
    return kernel.whole if by_depth else kernel.values


def read_kernel(path: Path) -> Kernel:
    """Read a kernel with all that its file says."""
    from napari_dprior.io import imagej, reading

    try:
        return kernel_of(imagej.in_true_values(reading.read(path)))
    except ValueError as error:
        raise ValueError(
            f"Cannot read the kernel {path}. {error} Give a TIFF of the kernel."
        ) from error


def is_kernel(picture: Image) -> bool:
    """Tell whether a picture was written as a kernel file of version 2 or later."""
    return AXES_KEY in (picture.record or {})


def kernel_of(picture: Image) -> Kernel:
    """Return a picture as a kernel."""
    note = picture.record or {}
    if note.get("format_version", 1) > FORMAT_VERSION:
        raise ValueError("It was written by a later release. Upgrade napari-dprior.")
    if picture.letters.endswith("S"):
        colours = picture.array[..., : picture.length("S") - picture.samples.alpha]
        picture = replace(picture, array=colours)
        picture = picture.relettered(picture.letters.replace("S", "C"))
    # tifffile calls three or four planes samples, unless it is told otherwise.
    picture = picture.relettered(picture.letters.replace("S", "Q"))
    picture = picture.transposed(picture.image_last())
    values, letters = np.asarray(picture.array, np.float32), picture.letters
    if AXES_KEY in note:
        axes = note[AXES_KEY] if len(note[AXES_KEY] or "") == values.ndim else None
    elif "verdict" in note and "options" in note:
        values, axes = _from_batch_of_version_1(values, letters, note)
    else:
        known = all(x in "TCZYX" or n == 1 for x, n in zip(letters, values.shape, strict=True))
        axes = re.sub("[^TCZYX]", "P", letters) if known else None
    kernel = Kernel(values, axes, picture.pixel_size, picture.axis("Z").microns, ours=bool(note))
    origins = origins_in(note, picture.channels, kernel.channel_count)
    kernel = replace(kernel, origins=origins)
    if axes and axes.endswith("DZYX"):
        by_depth = PsfByDepth(psfs=values, planes=note.get(PLANES_KEY, ()))
        return replace(
            kernel, values=by_depth.at(), axes=axes.replace("D", ""), depths=depths_of(by_depth)
        )
    return kernel


def depths_of(by_depth: PsfByDepth | None) -> tuple[tuple[float, NDArray[np.float32]], ...]:
    """Return `Kernel.depths`."""
    if by_depth is None:
        return ()
    return tuple(zip(by_depth.planes, np.moveaxis(by_depth.psfs, -4, 0), strict=True))


def _from_batch_of_version_1(values: Any, letters: str, note: dict[str, Any]) -> tuple[Any, str]:
    """Such a file lost its axes of one entry, but its record has the shape of the planes."""
    own = "GGYX" if note["options"].get("mode") == "nonuniform" else "YX"
    planes = () if note["options"].get("shared_kernel") else np.shape(note["verdict"])
    stored = iter(x for x, n in zip(letters, values.shape, strict=True) if n > 1)
    roles = "".join(plane_role(next(stored)) if length > 1 else "P" for length in planes)
    return values.reshape(*planes, *values.shape[-len(own) :]), roles + own


def plane_role(letter: str) -> str:
    """Return a kernel's letter for an image's axis that counts planes."""
    return {"T": "T", "C": "C", "S": "C"}.get(letter, "P")


def check_axes(axes: str, shape: tuple[int, ...]) -> str:
    """Return a user's letters for a kernel of this shape, in which 1s may go unnamed."""
    axes = axes.upper()
    if len(axes) < len(shape) and len(axes) - 2 == sum(n > 1 for n in shape[:-2]):
        letters = iter(axes)
        axes = "".join(next(letters) if n > 1 else "P" for n in shape[:-2]) + axes[-2:]
    once = all(axes.count(letter) <= 1 for letter in "TCZ")
    if len(axes) != len(shape) or not once or not re.fullmatch("[PTCZ]*YX|[PTC]*GGYX", axes):
        raise ValueError(f"The axes {axes} do not fit a kernel of shape {shape}. Give {AXES_HELP}.")
    return axes


def label_kernel(
    picture: Image, axes: str | None, note: dict[str, Any], by_depth: PsfByDepth | None = None
) -> Image:
    """Return a picture that will be written as a kernel file.

    With `by_depth`, the picture is that of its middle PSFs, and gains an axis D for the depths.
    """
    note = {key: value for key, value in note.items() if key != PLANES_KEY}
    if by_depth is None or axes is None:
        return replace(picture, record=note | {"format_version": 2, AXES_KEY: axes})
    note |= {"format_version": FORMAT_VERSION, AXES_KEY: axes[:-3] + "DZYX"}
    return Image(
        by_depth.psfs,
        (*picture.axes[:-3], Axis("Q"), *picture.axes[-3:]),
        picture.channels,
        name=picture.name,
        record=note | {PLANES_KEY: list(by_depth.planes)},
    )


def kernels_like(image: Image, planes: list[Axis], kernel: Any, own: str) -> tuple[Image, str]:
    """Return an image's kernels, calibrated as it is, and their axes, which end in `own`."""
    planes = planes[: kernel.ndim - len(own)]
    last = [image.axis(x) if x != "G" else plain_axes("Q")[0] for x in own]
    leading = [replace(a, letter="C") if a.letter == "S" else a for a in planes]
    axes = (*leading, *(replace(axis, origin=0.0) for axis in last))
    has_own = "C" in (axis.letter for axis in planes) or image.length("C") == 1
    channels = image.map_of(image.array).channels if has_own else ()
    flavour = "ome" if image.flavour == "ome" and "G" not in own else "tiff"
    roles = "".join(plane_role(axis.letter) for axis in planes) + own
    return Image(kernel, axes, channels, flavour=flavour), roles


_SAME_SIZE = 0.02
# Beads are seldom taken in steps that differ more from the specimen's.
_USUAL_RATIO = 2.5
_Z_STEP = " Check the z step of both: if a file's is a placeholder, state the true z_step."


def infer_axes(kernel: Kernel, letters: str, planes: Sequence[int]) -> str:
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


def spread_over_planes(values: Any, axes: str, letters: str, planes: Sequence[int]) -> Any:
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


def fit_to_planes(kernel: Kernel, stack: Stack) -> Kernel:
    """Return a kernel, or a grid of them, for each plane."""
    kernel = replace(kernel, axes=(axes := infer_axes(kernel, stack.letters, stack.counts)))
    if kernel.has_depth:
        raise ValueError(
            "The kernel is a 3D PSF. For a z-stack, choose 3D (--3d). Otherwise give its plane in "
            "focus, or, if it holds a kernel for each plane or channel, say so: label that axis t "
            "or c, or add --kernel-axes PYX or CYX."
        )
    values = rescale(kernel.values, kernel.steps[1:], stack.steps)
    return Kernel(spread_over_planes(values, axes, stack.letters, stack.counts), None)


def fit_to_volumes(kernel: Kernel, stack: Stack) -> Kernel:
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
    values = rescale(np.moveaxis(values, axes.index("Z"), -3), kernel.steps, stack.steps)
    return spread_over_planes(
        values, axes.replace("Z", "")[:-2] + "ZYX", stack.letters, stack.counts
    )


def rescale(values: Any, theirs: Sequence[float | None], ours: Sequence[float | None]) -> Any:
    """Resample the last axes from the kernel's steps to the image's, where both are known."""
    from napari_dprior.psf.given import resample_psf

    factors = list(map(step_ratio, theirs, ours))
    if all(abs(factor - 1) <= _SAME_SIZE for factor in factors):
        return values
    old, new = (" by ".join(f"{s:.4g}" if s else "?" for s in steps) for steps in (theirs, ours))
    doubt = len(factors) == 3 and not 1 / _USUAL_RATIO <= factors[0] <= _USUAL_RATIO
    told = f"The kernel was resampled from its {old} µm to the image's {new} µm."
    warn(told + _Z_STEP if doubt else Routine(told))
    return resample_psf(values, factors)


def read_kernels(paths: Sequence[Path], axes: str | None, in_3d: bool | None) -> Kernel:
    """Read one file, or one for each channel. If `in_3d` is None, their shape decides."""
    kernels = list(map(read_kernel, paths))
    if axes:
        kernels = [replace(k, axes=check_axes(axes, k.values.shape)) for k in kernels]
    in_3d = kernels[0].values.squeeze().ndim == 3 if in_3d is None else in_3d
    return join_channels(list(zip(map(str, paths), kernels, strict=True)), in_3d)


def join_channels(named: Sequence[tuple[str, Kernel]], in_3d: bool) -> Kernel:
    """Join kernels as channels, at the first one's scale. Their names are for the errors."""
    from napari_dprior.psf import geometry
    from napari_dprior.psf.beads import prepare_given

    kernels, ndim = [kernel for _, kernel in named], 3 if in_3d else 2
    if len(kernels) == 1:
        return kernels[0]
    for name, kernel in named:
        if kernel.values.squeeze().ndim != ndim:
            raise ValueError(
                f"With a kernel for each channel, each must be one {ndim}D PSF, and {name} has "
                f"shape {kernel.values.shape}. Check --3d, or join them with save_kernel."
            )
    first = kernels[0]

    def at(kernel: Kernel, plane: float | None) -> Any:
        values = kernel.values
        if plane is not None and (by_depth := kernel.by_depth):
            values = by_depth.at(plane * step_ratio(first.z_step, kernel.z_step))
        scaled = rescale(values.squeeze(), *(k.steps[-ndim:] for k in (kernel, first)))
        return prepare_given(scaled, ndim)

    planes = {p * step_ratio(k.z_step, first.z_step) for k in kernels for p, _ in k.depths}
    each = [at(kernel, plane) for plane in (None, *sorted(planes)) for kernel in kernels]
    values, *by_depth = np.split(geometry.stack_centred(each), 1 + len(planes))
    depths = tuple(zip(sorted(planes), by_depth, strict=True))
    origins = tuple((*kernel.origins, {})[0] for kernel in kernels)
    axes = "CZYX" if in_3d else "CYX"
    return replace(first, values=values, axes=axes, depths=depths, origins=origins * any(origins))

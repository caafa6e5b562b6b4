"""Kernels on disk: float32 TIFF that says what its axes are, and the size of its pixels."""

import hashlib
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from napari_dprior import drafts
from napari_dprior.arrays.stack import Stack
from napari_dprior.formats import kernel_origins, record
from napari_dprior.formats.kernel_origins import Origin
from napari_dprior.formats.picture import Axis, Channel, Image, plain_axes, positive
from napari_dprior.result import PsfByDepth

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
        from napari_dprior.formats import kernel_matching

        needed = [number for number, reason in enumerate(left_alone) if not reason]
        kernel = self._for_channels(stack.each_channel, needed, force)
        origins = tuple(kernel.origins[n] for n in needed) if kernel.origins[1:] else kernel.origins
        fit = kernel_matching.for_volumes if stack.ndim == 3 else kernel_matching.for_planes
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
        order = kernel_origins.match_channels(origins, channels, needed, force)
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
    axes = checked_axes(axes, values.shape) if axes else "YX" if values.ndim == 2 else None
    steps = (pixel_size, pixel_size) if pixel_size else None
    write_kernel(path, Kernel(values, axes, steps, z_step, depths=depths_of(by_depth)))


def write_kernel(path: Path, kernel: Kernel) -> None:
    """Write a kernel with all that is known of it."""
    from napari_dprior.formats import tiff_writing

    with drafts.drafted(path) as (draft,):
        picture = picture_of(kernel)
        # In this order only OME could hold them, which Fiji does not look for under a plain ".tif".
        if (
            picture.letters.endswith("CZYX")
            and "Q" not in picture.letters
            and ".ome." not in path.name
        ):
            tiff_writing.write_for_imagej(draft, picture)
        else:
            tiff_writing.write(draft, picture)


def picture_of(kernel: Kernel) -> Image:
    """Return a kernel as its file has it."""
    steps = dict(zip("ZYX", kernel.steps, strict=True))
    letters = re.sub("[PG]", "Q", kernel.axes or "Q" * (kernel.values.ndim - 2) + "YX")
    axes = (Axis(x, float(step), "µm") if (step := steps.get(x)) else Axis(x) for x in letters)
    picture = Image(kernel.values, tuple(axes))
    note = record.record(**{kernel_origins.KEY: list(kernel.origins)} if kernel.origins else {})
    return labelled(picture, kernel.axes, note, kernel.by_depth)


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
    from napari_dprior.formats import imagej, reading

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
    origins = kernel_origins.origins_in(note, picture.channels, kernel.channel_count)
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


def checked_axes(axes: str, shape: tuple[int, ...]) -> str:
    """Return a user's letters for a kernel of this shape, in which 1s may go unnamed."""
    axes = axes.upper()
    if len(axes) < len(shape) and len(axes) - 2 == sum(n > 1 for n in shape[:-2]):
        letters = iter(axes)
        axes = "".join(next(letters) if n > 1 else "P" for n in shape[:-2]) + axes[-2:]
    once = all(axes.count(letter) <= 1 for letter in "TCZ")
    if len(axes) != len(shape) or not once or not re.fullmatch("[PTCZ]*YX|[PTC]*GGYX", axes):
        raise ValueError(f"The axes {axes} do not fit a kernel of shape {shape}. Give {AXES_HELP}.")
    return axes


def labelled(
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


def picture_like(image: Image, planes: list[Axis], kernel: Any, own: str) -> tuple[Image, str]:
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

"""The kernel that a layer holds, fitted to the layer that it is applied to."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_dprior.io import kernel_file, record
from napari_dprior.io.kernel_file import Kernel, origins_in, plane_role
from napari_dprior.io.stack import Stack, reasons_to_leave
from napari_dprior.options import Options
from napari_dprior.viewer import drawing
from napari_dprior.viewer.source import Source, digest, finest, letters_of, to_data


def kernel_in(data: Any, letters: str, metadata: dict[str, Any]) -> Kernel:
    """Return the kernel in a layer's data as it is now; `letters` name the layer's axes.

    Once the PSF on show is edited, it stands for the whole PSF, at every depth.
    """
    made, whole, depths = metadata.get(drawing.WHOLE_PSF_KEY, (None, None, ()))
    if made is None or not np.array_equal(data, made):
        whole, depths = data, ()
    kernel = _shown(whole, letters, metadata)
    channels = [
        record.channel_of(one) for one in metadata.get(record.IMAGE_KEY, {}).get("channels", ())
    ]
    origins = origins_in(metadata.get(record.KEY, {}), channels, kernel.channel_count)
    each = tuple((at, _shown(one, letters, metadata).values) for at, one in depths)
    return replace(kernel, origins=origins, depths=each)


def join_layers(layers: Sequence[Any], in_3d: bool) -> Kernel:
    """Return the kernel of one layer, or of one for each channel, with its voxel size."""
    named = []
    for layer in layers:
        kernel = kernel_in(finest(layer), letters_of(layer), layer.metadata)
        holder, roles = Source.of(layer, upright=True), kernel.axes or "YX"
        down, across = map(holder.microns, holder.axes)
        z_step = holder.microns(holder.plane_axes[roles.index("Z")]) if "Z" in roles else None
        kernel = replace(
            kernel, pixel_size=(down, across) if down and across else None, z_step=z_step
        )
        named.append((f"'{layer.name}'", _without_repeats(kernel)))
    return kernel_file.join_channels(named, in_3d)


def _without_repeats(kernel: Kernel) -> Kernel:
    """Drop the axes along which a layer only repeats its kernel, and put any z just before y."""
    roles, values = kernel.axes or "YX", kernel.values
    dropped = [
        axis
        for axis, role in enumerate(roles)
        if role in "PTC" and (values == values.take([0], axis)).all()
    ]
    place = tuple(0 if axis in dropped else slice(None) for axis in range(len(roles)))
    roles = "".join(np.delete(list(roles), dropped))
    order = sorted(range(len(roles)), key=lambda axis: "ZGYX".find(roles[axis]))
    kernel = kernel.mapped(lambda values: np.ascontiguousarray(values[place].transpose(order)))
    origins = kernel.origins if "C" in roles else kernel.origins[:1]
    return replace(kernel, axes="".join(roles[axis] for axis in order), origins=origins)


def _shown(data: Any, letters: str, metadata: dict[str, Any]) -> Kernel:
    note, stored = metadata.get(record.KEY, {}), metadata.get(drawing.KERNEL_KEY)
    image_axes = note.get("image_axes", [-2, -1]) if stored is not None else [-2, -1]
    values = np.moveaxis(np.asarray(data, np.float32), image_axes, (-2, -1))
    if (depth := note.get(drawing.DEPTH_KEY)) is not None and stored is not None:
        roles = ["Z" if n == depth else plane_role(x) for n, x in enumerate(letters)]
        return Kernel(values, "".join(np.delete(roles, image_axes)) + "YX", ours=True)
    letters = "".join(np.delete(list(letters), image_axes))
    if stored is None:  # A measured PSF: its planes are depth, unless their label says otherwise.
        unnamed = [n for n, x in enumerate(letters) if x == "Q" and values.shape[n] > 1]
        if len(unnamed) + ("Z" in letters) > 1:
            raise ValueError(
                f"The kernel has shape {values.shape}, and its axes do not say what they are. "
                "Label them t, c or z."
            )
        roles = ["Z" if x == "Z" or n in unnamed else plane_role(x) for n, x in enumerate(letters)]
        return Kernel(values, "".join(roles) + "YX")
    own = "GGYX" if note.get("options", {}).get("mode") == "nonuniform" else "YX"
    own = "GGYX" if "GG" in (note.get("kernel_axes") or "") else own
    values = _grid_in(values, stored) if own == "GGYX" else values
    first = values[(0,) * len(letters)]
    if stored.ndim == len(own) and (values == first).all():  # It was drawn on every plane.
        return Kernel(first, own, ours=True)
    return Kernel(values, "".join(map(plane_role, letters)) + own, ours=True)


def _grid_in(picture: Any, stored: Any) -> Any:
    """Return the grid that a mosaic shows, which is cut from it only if it was edited."""
    shape, size = picture.shape[-2:], stored.shape[-1]
    grid = np.array(np.broadcast_to(stored, (*picture.shape[:-2], *stored.shape[-4:])))
    if np.array_equal(drawing.mosaic(grid, shape), picture):
        return grid
    if any(size * count > side for count, side in zip(stored.shape[-4:], shape, strict=False)):
        raise ValueError(
            "The local kernels overlap in this layer, so its edits cannot be told apart. "
            "Deblur again for an unedited one."
        )
    padded = np.pad(picture, [(0, 0)] * (picture.ndim - 2) + [(size // 2, size)] * 2)
    for (row, column), window in drawing.cell_windows(stored.shape[-4:], shape).items():
        grid[..., row, column, :, :] = padded[..., window[0], window[1]]
    return grid


class HeldKernel:
    """A snapshot of a kernel's layer for one source, for use off the GUI thread."""

    def __init__(self, layer: Any, source: Source, options: Options, dims: Any) -> None:
        if layer.rgb:
            raise ValueError(f"'{layer.name}' is RGB. Choose a grey kernel, or split its channels.")
        self.name, data, self._source, self._options = layer.name, finest(layer), source, options
        self._content = data, letters_of(layer), dict(layer.metadata)
        ours = drawing.KERNEL_KEY in layer.metadata
        upright = ours and options.z_axis is not None
        self._holder = Source.of(layer, dims if ours else None, upright=upright)
        position = to_data(layer, dims.point, dims).round().clip(0, np.array(data.shape) - 1)
        self._shown = tuple(int(position[axis]) for axis in self._holder.plane_axes)

    def fitted(self) -> Any:
        """Return the kernel as `deconvolve` takes it.

        Of a stack of estimated kernels that does not match, the plane on screen is taken.
        """
        source, (kernel, stack), shown = self._source, self._in_common_units(), self._shown
        starts = [source.origin[source.plane_axes[n]] for n in stack.count_axes]
        spans = [
            slice(at, at + source.planes[n]) for at, n in zip(starts, stack.count_axes, strict=True)
        ]
        taken = spans[stack.letters.index("C")] if "C" in stack.letters else slice(0, 1)
        reasons = enumerate(reasons_to_leave(stack, self._options))
        left_alone = [reason or not taken.start <= n < taken.stop for n, reason in reasons]
        try:
            fitted = kernel.for_image(stack, left_alone, self._options.force)
        except ValueError:
            own = (kernel.axes or "")[len(shown) :]
            if not (kernel.ours and shown and own.endswith("YX")) or stack.ndim == 3:
                raise
            origins = () if kernel.origins[1:] else kernel.origins
            kernel = replace(kernel, values=kernel.values[shown], axes=own, origins=origins)
            fitted = kernel.for_image(stack, left_alone, self._options.force)
        return fitted.mapped(lambda v: v if v.ndim == stack.ndim else v[tuple(spans)]).whole

    def digest(self) -> object:
        """Return a value that changes if the kernel is edited or given another scale."""
        return digest(np.asarray(self._content[0])), tuple(self._holder.steps())

    def _in_common_units(self) -> tuple[Kernel, Stack]:
        """Return the kernel, and a stack with all the planes of the source's layer."""
        source, holder, kernel = self._source, self._holder, kernel_in(*self._content)
        stack, order = source.stack(self._options.z_axis), (*source.plane_axes, *source.axes)
        depth = (
            holder.plane_axes[kernel.axes.index("Z")] if kernel.axes and "Z" in kernel.axes else 0
        )
        (*z_step, down, across), steps = _steps(
            (holder, (depth, *holder.axes)[-stack.ndim :]),
            (source, tuple(order[n] for n in stack.own_axes)),
        )
        pixel_size = (down, across) if down and across else None
        axes, shape = list(stack.image.axes), [source.whole[axis] for axis in order]
        for axis, step in zip(stack.own_axes, steps, strict=True):
            axes[axis] = replace(axes[axis], step=step)
        array = np.broadcast_to(0, (*shape, *source.data.shape[len(shape) :]))
        image = replace(stack.image, array=array, axes=tuple(axes), channels=source.all_channels)
        return replace(kernel, pixel_size=pixel_size, z_step=[*z_step, None][0]), replace(
            stack, image=image
        )


def _steps(*layers: tuple[Source, tuple[int, ...]]) -> list[list[float | None]]:
    """Return the steps of both in µm, or in world units; a layer at scale 1 has told nothing."""
    microns = [[layer.microns(axis) for axis in axes] for layer, axes in layers]
    plain = [[layer.steps()[axis][0] for axis in axes] for layer, axes in layers]
    unitless = not any(step for steps in microns for step in steps)
    told = unitless and all(set(steps) != {1} for steps in plain)
    return list(map(list, plain)) if told else microns


def is_flat(layer: Any) -> bool:
    """Tell whether a kernel's layer is known to hold no 3D PSF."""
    has_depth = drawing.DEPTH_KEY in layer.metadata.get(record.KEY, {})
    return bool(layer.ndim == 2 or (drawing.KERNEL_KEY in layer.metadata and not has_depth))

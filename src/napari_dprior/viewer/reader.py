"""napari's reader for images with their calibration, which its own drops."""

import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_dprior.io import image, imagej, kernel_file, ndtiff, reading, record, sequences
from napari_dprior.io.image import Axis, Channel, Image
from napari_dprior.viewer import drawing
from napari_dprior.viewer.drawing import LayerData

_FALLBACK_COLOURS = ("magenta", "green", "cyan", "yellow", "red", "blue")
_MAX_SEQUENCES = 16
# The colour of emission up to each wavelength in nm. Far red is shown as magenta, as is usual.
_SPECTRUM = {470: "blue", 500: "cyan", 555: "green", 585: "yellow", 650: "red", math.inf: "magenta"}
_NAMED = {
    (255, 255, 255): "gray",
    (255, 0, 0): "red",
    (0, 255, 0): "green",
    (0, 0, 255): "blue",
    (0, 255, 255): "cyan",
    (255, 0, 255): "magenta",
    (255, 255, 0): "yellow",
}


def get_reader(path: str | list[str]) -> Callable[[Any], list[LayerData]] | None:
    """Claim every image. napari offers this reader by the suffix, and fails if it then declines."""
    paths = [path] if isinstance(path, str | Path) else path
    if isinstance(path, str | Path) and _sequences_in(Path(path)):
        return _read_sequences
    if isinstance(path, str | Path) and (stack := ndtiff.first_file_in(Path(path))):
        return lambda _: read(stack)
    if not all(Path(one).exists() and reading.is_image(Path(one)) for one in paths):
        return None
    return read if isinstance(path, str | Path) else _read_as_stack


def _sequences_in(folder: Path) -> list[sequences.Sequence]:
    files = (path for path, _ in reading.walk(folder) if not sequences.is_thumbnail(path))
    return sequences.found_among(files)


def _read_sequences(folder: str | Path) -> list[LayerData]:
    """Open each image that a folder holds with a plane to a file."""
    if len(found := _sequences_in(Path(folder))) > _MAX_SEQUENCES:
        raise ValueError(
            f"The folder holds {len(found)} images, and at most {_MAX_SEQUENCES} are opened at "
            "once. Put one well or field in a folder of its own, or use the Batch widget."
        )
    pictures = [(one.name, entry.open()) for one in found if (entry := one.entry())]
    if not pictures:
        raise ValueError("The files differ in shape or channels, so they are no stack. Open each.")
    return [one for name, whole in pictures for one in _layers(imagej.in_true_values(whole), name)]


def _read_as_stack(paths: list[str]) -> list[LayerData]:
    """Join files along a new first axis, for napari's Open Files as Stack."""
    first, *others = each = [read(path) for path in paths]
    if not others:
        return first
    shapes = [[drawing.levels_of(data)[0].shape for data, *_ in layers] for layers in each]
    if shapes != shapes[:1] * len(shapes):
        raise ValueError("The files differ in shape or channels, so they are no stack. Open each.")
    stacked = []
    for number, (_, keywords, kind) in enumerate(first):
        data = np.stack([drawing.levels_of(layers[number][0])[0] for layers in each])
        new = {"scale": 1.0, "translate": 0.0, "units": "pixel", "axis_labels": "file"}
        kept = {k: v for k, v in keywords.items() if k not in ("rotate", "shear", "affine")}
        kept |= {key: [value, *keywords[key]] for key, value in new.items()}
        stacked.append((data, kept | {"multiscale": False}, kind))
    return stacked


def read(path: str | Path, place: str | None = None) -> list[LayerData]:
    """Return a layer for each channel of each image in a file or a store, or of the one `place`."""
    path, layers = Path(path), []
    failures: list[tuple[str, ValueError]] = []
    stem = reading.name_of(path)
    for entry in reading.entries(path):
        if place not in (None, entry.place):
            continue
        try:
            picture = imagej.in_true_values(entry.open())
        except ValueError as error:
            failures.append((entry.place or "series1", error))
            continue
        name = picture.name if "layer" in picture.native else f"{stem} {entry.place}".strip()
        layers += _layers(picture, name)
    if failures and not layers:
        raise failures[0][1]
    for where, failure in failures:
        warnings.warn(f"{path.name} ({where}) is skipped. {failure}", stacklevel=2)
    return layers


def layers_of_kernel(kernel: kernel_file.Kernel, name: str) -> list[LayerData]:
    """Return a kernel as its file would open, but with a layer for each channel."""
    axes = kernel.axes or ""
    if "C" not in axes:
        return [_kernel_layer(kernel_file.image_of(kernel), name)]
    axis, rest = axes.index("C"), replace(kernel, axes=axes.replace("C", ""))
    return [
        layer
        for number in range(kernel.values.shape[axis])
        for layer in layers_of_kernel(
            replace(
                rest.mapped(partial(np.take, indices=number, axis=axis)),
                origins=kernel.origins[number : number + 1],
            ),
            f"{name} {number}",
        )
    ]


def _layers(picture: Image, name: str) -> list[LayerData]:
    if kernel_file.is_kernel(picture):
        return [_kernel_layer(picture, name)]
    if "S" in picture.letters and not picture.samples.rgb:
        picture = picture.relettered(
            picture.letters.replace("S", "Q" if "C" in picture.letters else "C")
        )
    picture = picture.transposed(picture.image_last())
    saved = picture.native.get("layer", {})
    if "C" not in picture.letters or picture.samples.rgb or saved.get("whole"):
        channel = picture.channels[0] if picture.channels else Channel()
        return [_layer(picture, name, channel, "gray")]
    axis, count, layers = picture.letters.index("C"), picture.length("C"), []
    colours = _colours(channels := picture.channels or (Channel(),) * count)
    for number in range(count):
        channel = channels[number]
        place = (slice(None),) * axis + (number,)
        one = replace(
            picture,
            array=picture.array[place],
            coarser=tuple(level[place] for level in picture.coarser),
            axes=picture.axes[:axis] + picture.axes[axis + 1 :],
            channels=(channel,),
        )
        label = channel.name if saved else f"{name} {channel.name or number}"
        colour = colours[number] if count > 1 else "gray"
        data, keywords, kind = _layer(one, label if count > 1 else name, channel, colour)
        if records := saved.get("records"):
            keywords["metadata"] |= {record.KEY: records[number]} if records[number] else {}
        blending = "additive" if number else "translucent_no_depth"
        layers.append((data, keywords | ({"blending": blending} if count > 1 else {}), kind))
    return layers


def _colours(channels: tuple[Channel, ...]) -> list[str]:
    """Give each channel the colour of its emission, or else one that no other has."""
    colours: list[str] = []
    for channel in channels:
        own = next(name for end, name in _SPECTRUM.items() if (channel.emission or 0) <= end)
        colours.append(own if channel.emission and own not in colours else "")
    spare = itertools.cycle([c for c in _FALLBACK_COLOURS if c not in colours] or _FALLBACK_COLOURS)
    return [colour or next(spare) for colour in colours]


def _layer(picture: Image, name: str, channel: Channel, colour: str) -> LayerData:
    axes = [axis for axis in picture.axes if axis.letter != "S"]
    saved = picture.native.get("layer", {})
    described = {"channels": list(map(asdict, picture.channels)), "lens": asdict(picture.lens)}
    described |= {"deconvolved_by": picture.deconvolved_by} if picture.deconvolved_by else {}
    keywords = {
        "name": name,
        "rgb": picture.samples.rgb,
        "multiscale": bool(picture.coarser),
        "metadata": {record.IMAGE_KEY: described}
        | ({record.KEY: picture.record} if picture.record else {}),
        **_placement(axes, picture),
    }
    if channel.window and channel.window[0] < channel.window[1]:
        keywords["contrast_limits"] = channel.window
    if picture.samples.rgb:
        if picture.array.dtype.kind == "f" and "contrast_limits" not in keywords:
            peak = float(np.nanmax(np.asarray((picture.coarser or (picture.array,))[-1][..., :3])))
            keywords["contrast_limits"] = (
                0,
                next(top for top in (1, 255, 65535, peak) if peak <= 2 * top),
            )
    elif picture.samples.inverted:
        keywords["colormap"] = "gray_r"
    else:
        tint = channel.colour and _NAMED.get(channel.colour, f"#{bytes(channel.colour).hex()}")
        keywords["colormap"] = saved.get("colormap") or tint or colour
    return (
        [picture.array, *picture.coarser] if picture.coarser else picture.array,
        keywords,
        "image",
    )


def _placement(axes: list[Axis], picture: Image) -> dict[str, Any]:
    saved = picture.native.get("layer", {})
    # A printer's resolution would put a layer at odds with every calibrated one.
    printed = [
        image.convert_unit(1, axis.unit, "µm") and axis.step and not axis.microns for axis in axes
    ]
    axes = [Axis(axis.letter) if drop else axis for axis, drop in zip(axes, printed, strict=True)]
    labels = [axis.label for axis in axes]
    return {
        "scale": [axis.step or 1.0 for axis in axes],
        "translate": [axis.origin for axis in axes],
        "units": [
            unit.name if (unit := image.look_up_unit(axis.unit)) else "pixel" for axis in axes
        ],
        "axis_labels": labels,
        **{key: saved[key] for key in ("rotate", "shear", "affine", "gamma") if key in saved},
    }


def _kernel_layer(picture: Image, name: str) -> LayerData:
    kernel = kernel_file.kernel_of(picture)
    note, values, roles = dict(picture.record or {}), kernel.values, kernel.axes or ""
    axes = list(picture.transposed(picture.image_last()).axes)
    axes = [Axis("Q")] * (values.ndim - len(axes)) + axes
    data = values
    if "GG" in roles:
        shape = note.get("image_shape") or [
            count * values.shape[-1] for count in values.shape[-4:-2]
        ]
        data, axes = drawing.mosaic(values, (shape[0], shape[1])), axes[:-4] + axes[-2:]
    note |= {kernel_file.AXES_KEY: kernel.axes, "image_axes": [data.ndim - 2, data.ndim - 1]}
    note |= {kernel_file.ORIGINS_KEY: list(kernel.origins)} if kernel.origins else {}
    metadata: dict[str, Any] = {record.KEY: note} | (
        {} if "Z" in roles else {drawing.KERNEL_KEY: values}
    )
    if kernel.depths:
        metadata[drawing.WHOLE_PSF_KEY] = values, values, list(kernel.depths)
        axes = axes[:-4] + axes[-3:]
    keywords = {"name": name, "rgb": False, "metadata": metadata, **drawing.kernel_look(data)}
    return data.copy(), keywords | _placement(axes, picture), "image"

"""napari's writer for images, results and kernels, which keeps their scale, units and record."""

import json
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_dprior import drafts
from napari_dprior.io import kernel_file, reading, record, tiff_writing
from napari_dprior.io.image import Axis, Channel, Image, Lens, Samples
from napari_dprior.io.stack import as_array
from napari_dprior.viewer import drawing, kernel_layers, source
from napari_dprior.viewer.drawing import LayerData

Report = Callable[[float], None]
_PLACE = ("scale", "translate", "rotate", "shear", "affine")
_SHADES = 4096


def write_layers(path: str, layers: list[LayerData]) -> list[str]:
    """Write one layer, or several that coincide as the channels of one image."""
    try:
        write(Path(path), layers, lambda _: None)
    except ValueError as error:
        # napari takes this kind of error to mean that no writer fits, and does not show it.
        warnings.warn(f"{Path(path).name} was not saved. {error}", stacklevel=2)
        raise
    return [path]


def write(path: Path, layers: Sequence[LayerData], report: Report) -> None:
    """Write by the path's suffix, in one step, so that a failure keeps what was there."""
    suffix = path.suffix.lower()
    if suffix not in (".tif", ".tiff", ".zarr", ".png", ".jpg", ".jpeg"):
        raise ValueError(f"'{suffix}' cannot be written. Use .ome.tif, .ome.zarr, .png or .jpg.")
    if suffix in reading.PHOTO_SUFFIXES:
        _write_photo(path, layers)
    elif len(layers) == 1 and {drawing.KERNEL_KEY, drawing.WHOLE_PSF_KEY} & set(
        layers[0][1]["metadata"]
    ):
        write_image(path, kernel_image(layers[0]))
    else:
        write_image(path, _joined(layers), report)


def kernel_image(layer: LayerData) -> Image:
    """Return a layer as a kernel file has it, which says what its axes are."""
    picture, metadata = _picture(layer), layer[1]["metadata"]
    note = metadata.get(record.KEY) or record.record()
    letters = "".join(map(source.letter_of, layer[1]["axis_labels"], layer[1]["units"]))
    kernel = kernel_layers.kernel_in(picture.array, letters, metadata)
    roles, last = kernel.axes or "YX", note.get("image_axes", [-2, -1]) if kernel.ours else [-2, -1]
    own = [replace(picture.axes[n], letter=x) for n, x in zip(last, "YX", strict=True)]
    leading = np.delete(np.arange(len(letters)), last)[: len(roles.rstrip("GYX"))]
    planes = [replace(picture.axes[n], letter=letters[n]) for n in leading]
    planes = [
        replace(a, letter="Z") if x == "Z" else a for a, x in zip(planes, roles, strict=False)
    ]
    axes = (*planes, *[Axis("Q")] * roles.count("G"), *own)
    flavour = "tiff" if "G" in roles else "ome"
    described = Image(kernel.values, axes, name=picture.name, flavour=flavour)
    # The layer's transform fits only a kernel with the layer's own axes.
    same = len(roles.replace("G", "")) == len(letters) and sorted(last)[0] in (-2, len(letters) - 2)
    described = replace(described, native=picture.native if same else {"layer": {"whole": True}})
    by_depth = None
    if kernel.depths:  # The file has the depths just before z.
        order = sorted(range(len(roles)), key=lambda n: "ZYX".find(roles[n]))
        described, roles = described.transposed(order), "".join(roles[n] for n in order)
        by_depth = kernel.mapped(lambda values: values.transpose(order)).by_depth
    return kernel_file.label_kernel(described, roles, note, by_depth)


def write_image(path: Path, picture: Image, report: Report = lambda _: None) -> None:
    """Write OME-Zarr or TIFF, by the path's suffix."""
    drafts.check_replaceable(path, by_store=path.suffix.lower() == ".zarr")
    if path.is_dir():
        from napari_dprior.io.ome_zarr import is_read_by

        if is_read_by(picture.array, path):
            raise FileExistsError(
                f"The layer is read from {path}, and would be lost with it. Choose another name."
            )
    with drafts.drafted(path) as (draft,):
        if path.suffix.lower() == ".zarr":
            from napari_dprior.io import ome_zarr

            ome_zarr.write(draft, picture, report)
        else:
            tiff_writing.write(draft, picture, report)


def _write_photo(path: Path, layers: Sequence[LayerData]) -> None:
    data, keywords, _ = layers[0]
    array = _finest(data, keywords)
    plane = array.shape[-3 if keywords["rgb"] else -2 :]
    if len(layers) > 1 or array.size != np.prod(plane):
        raise ValueError("PNG and JPEG hold one plane. Save a stack or channels as OME-TIFF.")
    with drafts.drafted(path) as (draft,):
        reading.write_photo(draft, _as_shown(array.reshape(plane), keywords), path.suffix)


def _as_shown(plane: Any, keywords: dict[str, Any]) -> Any:
    """Apply a layer's contrast limits, gamma and colormap, and return values from 0 to 1."""
    from napari.utils.colormaps import ensure_colormap

    low, high = map(float, keywords["contrast_limits"])
    shown = np.nan_to_num((np.asarray(plane, np.float64) - low) / (high - low)).clip(0, 1)
    if keywords["rgb"]:
        shown[..., :3] **= keywords["gamma"]
        return shown
    table = ensure_colormap(keywords["colormap"]).map(np.linspace(0, 1, _SHADES))[:, :3]
    table = table[:, 0] if np.allclose(table, table[:, :1]) else table
    return table[np.rint(shown ** keywords["gamma"] * (_SHADES - 1)).astype(int)]


def _finest(data: Any, keywords: dict[str, Any]) -> Any:
    return as_array(data[0] if keywords["multiscale"] else data)


def _picture(layer: LayerData) -> Image:
    data, keywords, _ = layer
    array, rgb, labels = _finest(data, keywords), keywords["rgb"], keywords["axis_labels"]
    letters = [*map(source.letter_of, labels[:-2], keywords["units"]), "Y", "X"]
    axes = [
        Axis(x, float(step), "" if str(unit) == "pixel" else str(unit), float(origin), label)
        for x, step, unit, origin, label in zip(
            letters,
            keywords["scale"],
            keywords["units"],
            keywords["translate"],
            labels,
            strict=True,
        )
    ]
    described = keywords["metadata"].get(record.IMAGE_KEY, {})
    known = [record.channel_of(fields) for fields in described.get("channels", ())]
    look: dict[str, Any] = {
        "window": tuple(map(float, keywords["contrast_limits"])),
        "colour": _colour(keywords),
    }
    count = array.shape[letters.index("C")] if "C" in letters else 1
    channels = tuple(
        replace(c, **look) for c in (known if len(known) == count else [Channel()] * count)
    )
    place = {key: np.asarray(keywords[key]).tolist() for key in ("rotate", "shear", "affine")}
    saved = place | {"gamma": keywords["gamma"], "whole": True, "colormap": _colormap(keywords)}
    return Image(
        array,
        (*axes, *[Axis("S")] * rgb),
        channels,
        Lens(**described.get("lens", {})),
        Samples(rgb=rgb, alpha=rgb and array.shape[-1] == 4),
        keywords["name"],
        "ome",
        {"layer": saved},
        _plain(keywords["metadata"].get(record.KEY)),
    )


def _joined(layers: Sequence[LayerData]) -> Image:
    pictures = [_picture(layer) for layer in layers]
    first = pictures[0]
    if len(pictures) == 1:
        return first
    places = [[np.asarray(keywords[key]).tolist() for key in _PLACE] for _, keywords, _ in layers]
    alike = all((p.array.shape, p.axes) == (first.array.shape, first.axes) for p in pictures)
    if not alike or places != places[:1] * len(places) or set("CS") & set(first.letters):
        raise ValueError(
            "The layers differ in shape or place, so they are not the channels of one image. "
            "Save them one at a time."
        )
    saved = {"whole": False, "colormap": None, "records": [p.record for p in pictures]}
    return replace(
        first,
        array=np.stack([picture.array for picture in pictures], -3),
        axes=(*first.axes[:-2], Axis("C"), *first.axes[-2:]),
        channels=tuple(replace(p.channels[0], name=p.name) for p in pictures),
        native={"layer": first.native["layer"] | saved},
    )


def _colour(keywords: dict[str, Any]) -> tuple[int, ...] | None:
    colormap = keywords["colormap"]
    colours = (
        colormap["colors"] if isinstance(colormap, dict) else getattr(colormap, "colors", None)
    )
    return None if colours is None else tuple(round(255 * float(x)) for x in colours[-1][:3])


def _colormap(keywords: dict[str, Any]) -> Any:
    """Return the colormap's name if every napari knows it, and else its colours."""
    from napari.utils.colormaps import ALL_COLORMAPS

    colormap = keywords["colormap"]
    if isinstance(colormap, str) or colormap["name"] in ALL_COLORMAPS:
        return colormap if isinstance(colormap, str) else colormap["name"]
    return {key: np.asarray(colormap[key]).tolist() for key in ("name", "colors", "controls")}


def _plain(note: Any) -> Any:
    return json.loads(json.dumps(note, default=str)) if isinstance(note, dict) else None

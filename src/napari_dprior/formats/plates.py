"""An OME-Zarr plate of results, which grows by a field at a time and is valid throughout."""

from pathlib import Path
from typing import Any

import zarr

from napari_dprior import drafts
from napari_dprior.formats import reading

_MARK = "dprior_plate"
"""Holds the name of the plate that the results are of."""


def field_in(store: Path, image: Path) -> str:
    """Return an image's row, column and field, such as "A/1/0", or nothing if it is in no plate."""
    is_field = image.is_dir() and len(image.parents) > 2 and image.parents[2] == store
    return image.relative_to(store).as_posix() if is_field and "plate" in _described(store) else ""


def source_of(plate: Path) -> str | None:
    """Return the name of the plate whose results a store holds, if it does."""
    mark = zarr.open(plate, mode="r").attrs.get(_MARK) if reading.is_zarr(plate) else None
    return mark if isinstance(mark, str) else None


def update(plate: Path, source: Path, field: str) -> None:
    """Describe a plate and a field's well as their source does, with the fields that it has."""
    well = field.rpartition("/")[0]
    version = zarr.open(source, mode="r").metadata.zarr_format

    def describe(inside: str, kind: str, members: str) -> None:
        told = _described(source / inside)
        there = [
            one for one in told[kind][members] if reading.is_zarr(plate / inside / one["path"])
        ]
        own = {key: told[key] for key in ("version",) if key in told} | {
            kind: told[kind] | {members: there}
        }
        group = zarr.open_group(plate / inside, mode="a", zarr_format=version)
        group.attrs.update(own if version == 2 else {"ome": own})

    with drafts.locked(plate):
        zarr.open_group(plate, mode="a", zarr_format=version, attributes={_MARK: source.name})
        zarr.open_group(plate / well.partition("/")[0], mode="a", zarr_format=version)
        describe(well, "well", "images")
        describe("", "plate", "wells")


def _described(group: Path) -> Any:
    attributes = zarr.open(group, mode="r").attrs
    return attributes.get("ome", attributes)

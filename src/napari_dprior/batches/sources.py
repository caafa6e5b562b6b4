"""Find the inputs of a batch."""

from collections.abc import Sequence
from pathlib import Path

from napari_dprior.batches import outputs, page, summary
from napari_dprior.batches.table import NAME as TABLE_NAME
from napari_dprior.formats import ndtiff, reading, sequences, vendors
from napari_dprior.pipeline import stored_blurs


def found_in(inputs: Sequence[Path], table: summary.Summary) -> dict[Path, Path]:
    """Return the subfolder that each image was found in, and note what is passed over."""
    found: dict[Path, Path] = {}
    for given in inputs:
        for path, obstacle in reading.walk(given):
            subfolder = Path() if path == given else path.parent.relative_to(given)
            table.subfolders.setdefault(own_path(path), subfolder)
            if obstacle:
                table.add_other(own_path(path), "", summary.FAILED, obstacle)
            elif sequences.is_thumbnail(path) and list(inputs) != [path]:
                table.add_other(own_path(path), "", summary.SKIPPED, "It is a thumbnail.")
            elif path == given:
                found.setdefault(own_path(path), subfolder)
            elif (
                outputs.is_result(path)
                or path.name.startswith((TABLE_NAME, page.NAME, stored_blurs.FILE_NAME))
                or vendors.is_companion(path)
                or path.name == ndtiff.INDEX
            ):
                continue
            elif reading.is_image(path):
                found.setdefault(own_path(path), subfolder)
            else:
                what = (
                    "a link that leads to no image"
                    if path.is_symlink()
                    else "not an image of a known format"
                )
                table.add_other(own_path(path), "", summary.SKIPPED, f"It is {what}.")
    if not found and not table.inputs[summary.FAILED]:
        raise ValueError("No images were found. Give TIFF, PNG, JPEG or OME-Zarr, or their folder.")
    return found


def own_path(path: Path) -> Path:
    """Return an absolute path that keeps a link's own name, which is the one that users know."""
    return outputs.real(path) if path.name in ("", "..") else outputs.real(path.parent) / path.name

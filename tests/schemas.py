"""Check a written file against the OME schemas."""

import ome_types
import tifffile
import yaozarrs


def validate(path):
    if path.is_dir():
        yaozarrs.validate_zarr_store(path)
        return
    with tifffile.TiffFile(path) as file:
        assert file.is_ome
        ome_types.validate_xml(file.ome_metadata.encode())

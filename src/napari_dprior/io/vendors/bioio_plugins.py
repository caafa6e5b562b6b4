"""Any other format, through whichever bioio plugin the user has installed."""

import functools
import importlib.metadata
import importlib.util
from pathlib import Path

from napari_dprior.io import arrays
from napari_dprior.io.image import Axis, Channel, Image, Lens
from napari_dprior.io.vendors.common import Images, image_of, measured_axis


def reads(path: Path) -> bool:
    """Tell whether a plugin claims a file's suffix."""
    return path.name.lower().endswith(_suffixes())


@functools.cache
def _suffixes() -> tuple[str, ...]:
    if not (
        importlib.util.find_spec("bioio") and importlib.metadata.entry_points(group="bioio.readers")
    ):
        return ()
    from bioio.plugins import get_plugins

    return tuple(suffix.lower() for suffix in get_plugins(use_cache=True))


def images(path: Path) -> Images:
    """List the scenes."""
    from bioio import BioImage

    def picture(scene: int) -> Image:
        image = BioImage(path)
        image.set_scene(scene)
        steps, array = image.physical_pixel_sizes._asdict(), image.dask_data
        axes = [
            measured_axis(x, steps[x]) if x in steps else Axis(x if x in "TCS" else "Q")
            for x in image.dims.order
        ]
        channels = [Channel(str(name)) for name in image.channel_names]
        source = arrays.Computed(array) if arrays.is_large(array.shape, array.dtype) else image.data
        return image_of(source, axes, channels, Lens())

    return [functools.partial(picture, scene) for scene in range(len(BioImage(path).scenes))]

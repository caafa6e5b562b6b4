"""DeltaVision files: a header, and then raw planes."""

import functools
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_dprior.io import arrays, entry, ome, record
from napari_dprior.io.arrays import OpenFile, as_bytes
from napari_dprior.io.entry import IncompleteError
from napari_dprior.io.image import Axis, Channel, Image, Lens, even_step, positive
from napari_dprior.io.vendors.common import Images, image_of, measured_axis

# From this image type on, the header counts panels, which are positions of the stage.
_WITH_PANELS, _PANELS_OFFSET = 100, 880
# Each program that has changed the file adds a title.
_TITLES, _TITLES_OFFSET = 10, 224
# By the header's sequence number: the axes from the fastest to the slowest. P counts panels.
_SEQUENCES = (
    *("ZTCP", "CZTP", "ZCTP", "ZPCT", "ZCPT", "CZPT", "CPTZ", "PCTZ"),
    *("PTCZ", "PZCT", "PCZT", "CPZT", "CTPZ", "TCPZ", "TPCZ"),
)


def images(path: Path) -> Images:
    """List the panels."""
    import mrc

    file = OpenFile(path, as_bytes)
    with mrc.DVFile(path) as parsed:
        header, extended, dtype = parsed.hdr, parsed.ext_hdr, np.dtype(parsed.dtype)
        start, sizes = parsed.data.offset, dict(parsed.sizes)
    titles = np.fromfile(path, "S80", _TITLES, offset=_TITLES_OFFSET).tobytes().decode("latin-1")
    sizes["P"] = 1
    if header.img_type >= _WITH_PANELS:
        count = np.fromfile(path, dtype.str[0].replace("|", "<") + "i4", 1, offset=_PANELS_OFFSET)
        sizes["P"] = max(1, int(count[0]))
    entry.check_series(sizes["P"])
    sizes["Z"], rest = divmod(sizes["Z"], sizes["P"])
    if rest:
        raise IncompleteError(f"its planes cannot be shared among {sizes['P']} panels")
    order = _SEQUENCES[header.img_seq if 0 <= header.img_seq < len(_SEQUENCES) else 0]
    stored = order[::-1] + "YX"
    strides = dict(
        zip(stored, arrays.dense_strides([sizes[x] for x in stored], dtype), strict=True)
    )
    letters, plane_bytes = stored.replace("P", ""), sizes["Y"] * strides["Y"]

    def image(panel: int) -> Image:
        def noted(field: str, **at: int) -> Any:
            """Return what the extended header says of a plane, or 0."""
            offset = sum(strides[key] * index for key, index in (at | {"P": panel}).items())
            try:
                return getattr(extended.frame(offset // plane_bytes), field)
            except Exception:  # It may be absent or too short, and is never needed.
                return 0

        times = [noted("timeStampSeconds", T=t) for t in range(sizes["T"])]
        axes = {"C": Axis("C"), "T": measured_axis("T", even_step(times), unit="s")}
        for x in "ZYX":
            origin = noted(f"stage{x}Coord") if sizes["P"] > 1 else 0.0
            axes[x] = measured_axis(x, getattr(header, f"d{x.lower()}"), origin)
        channels = [
            Channel(
                emission=positive(max(getattr(header, f"wave{n + 1}", 0), 0)),
                excitation=positive(max(noted("exWavelen", C=n), 0)),
                modality="widefield",
            )
            for n in range(sizes["C"])
        ]
        shape, steps = ([table[x] for x in letters] for table in (sizes, strides))
        source = arrays.Mapped(file, start + panel * strides["P"], shape, dtype, steps)
        found = image_of(source, [axes[x] for x in letters], channels, _lens(header))
        return replace(found, deconvolved_by=record.find_deconvolver(titles))

    return [functools.partial(image, panel) for panel in range(sizes["P"])]


def _lens(header: Any) -> Lens:
    from mrc.lenses import D

    listed = D.get(header.lens_num, {})
    lens = ome.named_lens(listed.get("name"))
    index = ome.immersion_index(listed.get("immersion"))
    return replace(lens, refractive_index=lens.refractive_index or index)

"""OME-XML to a picture's description and back, through ome-types."""

import re
import uuid
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from napari_dprior.formats import record, units
from napari_dprior.formats.picture import Axis, Channel, Lens, Picture, modality_of, positive

_STEPS = {
    "X": "physical_size_x",
    "Y": "physical_size_y",
    "Z": "physical_size_z",
    "T": "time_increment",
}
_TYPES = {"float32": "float", "float64": "double"}
_MODES = {
    "widefield": "WideField",
    "confocal": "LaserScanningConfocalMicroscopy",
    "spinning-disc": "SpinningDiskConfocal",
    "two-photon": "MultiPhotonMicroscopy",
    "lightsheet": "SPIM",
}
_IMMERSIONS = {"Oil": 1.515, "Water": 1.333, "WaterDipping": 1.333, "Air": 1.0, "Glycerol": 1.47}
_SHARED = ("instruments", "experimenters", "experimenter_groups", "experiments", "rois")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def parsed(xml: str) -> Any:
    """Return the model of a document, or None with a warning if it is beyond mending."""
    import ome_types

    def respelled(match: re.Match[str]) -> str:
        unit = units.lookup(match[2])
        return f'{match[1]}"{unit.symbol}"' if unit else match[0]

    # Release 0.1.0, like other programs, wrote units that the schema does not have.
    xml = re.sub(r'(Unit=)"([^"]*)"', respelled, xml)
    try:
        with warnings.catch_warnings(action="ignore"):  # It renames invalid IDs, and says so.
            return ome_types.from_xml(xml.encode())
    except Exception as error:  # The parser and the model each have their own errors.
        cause = " ".join(str(error).split())[:200]
        warnings.warn(f"The OME-XML is invalid ({cause}), so part of it is lost.", stacklevel=2)
        return None


def described(picture: Picture, ome: Any, number: int) -> Picture:
    """Add what the document says of one of its images."""
    image = ome.images[number]
    channels = tuple(
        Channel(
            name=channel.name or "",
            colour=channel.color.as_rgb_tuple()[:3]
            if "color" in channel.model_fields_set
            else None,
            emission=_nanometres(channel, "emission_wavelength"),
            excitation=_nanometres(channel, "excitation_wavelength"),
        )
        for channel in image.pixels.channels
    )
    return replace(
        picture,
        axes=tuple(_axis(axis, image.pixels) for axis in picture.axes),
        channels=channels if len(channels) == picture.length("C") else (),
        lens=lens_of(ome, image),
        name=image.name or "",
        flavour="ome",
        native={"ome": (ome, image)},
    )


def _axis(axis: Axis, pixels: Any) -> Axis:
    if axis.letter not in _STEPS:
        return axis
    field = _STEPS[axis.letter]
    step, unit = positive(getattr(pixels, field)), getattr(pixels, f"{field}_unit").value
    if axis.letter == "T":
        firsts = [p for p in pixels.planes if p.the_z == p.the_c == 0 and p.delta_t is not None]
        gaps = np.diff([plane.delta_t for plane in sorted(firsts, key=lambda p: p.the_t)])
        if step is None and len(gaps) and np.ptp(gaps) <= 0.1 * gaps.mean():
            step, unit = positive(gaps.mean()), firsts[0].delta_t_unit.value
        return Axis("T", step, unit) if step else axis
    first = next((p for p in pixels.planes if p.the_z == p.the_c == p.the_t == 0), None)
    field = f"position_{axis.letter.lower()}"
    position = getattr(first, field, None)
    origin = position and units.convert(position, getattr(first, f"{field}_unit").value, unit)
    return Axis(axis.letter, step, unit, origin or 0.0) if step else axis


def _nanometres(channel: Any, field: str) -> float | None:
    value = positive(getattr(channel, field))
    return value and units.convert(value, getattr(channel, f"{field}_unit").value, "nm")


def lens_of(ome: Any, image: Any) -> Lens:
    """Return the objective that an image names, or else the document's only one."""
    objectives = [objective for part in ome.instruments for objective in part.objectives]
    settings = image.objective_settings
    named = [o for o in objectives if settings and o.id == settings.id] or objectives
    objective = named[0] if len(named) == 1 else None
    immersion = objective and objective.immersion and _IMMERSIONS.get(objective.immersion.value)
    modes = (modality_of(channel.acquisition_mode) for channel in image.pixels.channels)
    return Lens(
        positive(objective and objective.lens_na),
        positive(settings and settings.refractive_index) or immersion or None,
        next(filter(None, modes), None),
    )


def document(picture: Picture, text: str) -> str:
    """Return the XML for a picture whose axes OME-TIFF allows; `text` becomes its description."""
    from ome_types import model

    source, image = picture.native.get("ome", (None, None))
    shared = {name: getattr(source, name) for name in _SHARED if source}
    fields = {name: getattr(image, name) for name in image.model_fields_set} if source else {}
    if source:
        shared["structured_annotations"] = source.structured_annotations
    elif picture.lens.na or picture.lens.refractive_index:
        objective = model.Objective(id="Objective:0", lens_na=picture.lens.na)
        shared["instruments"] = [model.Instrument(id="Instrument:0", objectives=[objective])]
        fields["instrument_ref"] = model.InstrumentRef(id="Instrument:0")
        fields["objective_settings"] = model.ObjectiveSettings(
            id=objective.id, refractive_index=picture.lens.refractive_index
        )
    fields |= {"name": _NOT_XML.sub("", picture.name) or None, "description": text}
    fields["pixels"] = _pixels(picture, image.pixels if source else None)
    with warnings.catch_warnings(action="ignore"):  # Of the source's references to nothing.
        ome = model.OME(
            images=[model.Image(**{"id": "Image:0", **fields})],
            uuid=uuid.uuid4().urn,
            creator=f"napari-dprior {record.VERSION}",
            **shared,
        )
    # Readers know an OME-TIFF by the tag at the very end of its description.
    return f'<?xml version="1.0" encoding="UTF-8"?>{ome.to_xml(indent=0).strip()}'


def _pixels(picture: Picture, source: Any) -> Any:
    from ome_types import model

    order = picture.letters.translate(str.maketrans("", "", "YXS"))[::-1]
    order += "".join(letter for letter in "CZT" if letter not in order)
    samples = picture.length("S")
    fields: dict[str, Any] = {f"size_{letter.lower()}": picture.length(letter) for letter in "XYZT"}
    place: dict[str, Any] = {}
    for letter, field in _STEPS.items():
        axis = picture.axis(letter)
        if axis.step and (unit := units.lookup(axis.unit)) and unit.is_length != (letter == "T"):
            fields |= {field: axis.step, f"{field}_unit": unit.symbol}
            if axis.origin and unit.is_length:
                position = f"position_{letter.lower()}"
                place |= {position: axis.origin, f"{position}_unit": unit.symbol}
    planes = [model.Plane(the_z=0, the_c=0, the_t=0, **place)] if place else []
    count = picture.length("Z") * picture.length("T") * picture.length("C")
    return model.Pixels(
        id="Pixels:0",
        dimension_order=model.Pixels_DimensionOrder(f"XY{order}"),
        type=model.PixelType(_TYPES.get(picture.array.dtype.name, picture.array.dtype.name)),
        size_c=picture.length("C") * samples,
        interleaved=picture.letters.endswith("S"),
        big_endian=False,
        channels=[_channel(picture, n, source) for n in range(picture.length("C"))],
        tiff_data_blocks=[model.TiffData(ifd=0, plane_count=count)],
        planes=[p.model_copy(update={"hash_sha1": None}) for p in source.planes]
        if source
        else planes,
        **fields,
    )


def _channel(picture: Picture, number: int, source: Any) -> Any:
    from ome_types import model

    fields: dict[str, Any] = {"id": f"Channel:0:{number}", "samples_per_pixel": picture.length("S")}
    if source and len(source.channels) == picture.length("C"):
        return source.channels[number].model_copy(update=fields)
    if number < len(picture.channels):
        channel = picture.channels[number]
        given = {
            "name": _NOT_XML.sub("", channel.name),
            "color": channel.colour,
            "emission_wavelength": channel.emission,
            "excitation_wavelength": channel.excitation,
        }
        fields |= {name: value for name, value in given.items() if value}
    if modality := picture.lens.modality:
        fields["acquisition_mode"] = _MODES.get(modality)
    return model.Channel(**fields)

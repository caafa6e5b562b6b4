"""A microscope's metadata: OME-XML, and the makers' words for objectives and modalities."""

import importlib.resources
import re
from dataclasses import replace
from typing import Any

from napari_dprior.io.image import (
    TRANSMITTED,
    Axis,
    Channel,
    Image,
    Lens,
    convert_unit,
    even_step,
    look_up_unit,
    positive,
)
from napari_dprior.notices import silenced, warn

MEDIA = {"Air": 1.0, "Water": 1.333, "Glycerol": 1.47, "Oil": 1.515}
"""Refractive indices, by OME's names."""
# Indices that differ by less are the same medium, at another temperature or wavelength.
SAME_MEDIUM = 0.02

_SILICONE = 1.406
_MEDIUM_WORDS = {
    "sil|silicone|silicon oil": _SILICONE,
    "oil": MEDIA["Oil"],
    "glyc|glycerol|glycerine?": MEDIA["Glycerol"],
    "w(?!/)|wi|water|waterdipping": MEDIA["Water"],
    "air|dry": MEDIA["Air"],
}
_MODALITY_WORDS = {
    TRANSMITTED: ("transmitted", "brightfield", "phasecontrast", "dicontrast", "hoffman"),
    "lightsheet": ("lightsheet", "spim"),
    "spinning-disc": ("spinningdisk", "spinningdisc"),
    "two-photon": ("multiphoton", "twophoton"),
    "confocal": ("confocal", "laserscan"),
    "widefield": ("widefield",),
}
# In nm. Of two photons, each has about twice the wavelength that one alone would need.
_MIN_TWO_PHOTON = 680
# In nm. A dye emits most of its light within this of the short end of its detector's band.
_DYE_WIDTH = 100
_AIRY_DIAMETER = 1.22


def immersion_index(text: object) -> float | None:
    """Return the refractive index of the medium that a text names."""
    found = (
        n for words, n in _MEDIUM_WORDS.items() if re.search(rf"\b({words})\b", str(text), re.I)
    )
    return next(found, None)


def named_lens(name: object) -> Lens:
    """Read a name such as "Plan-Apochromat 63x/1.40 Oil"."""
    match = re.search(r"([\d.]+) ?x ?/ ?(\d[.,]\d+)", str(name), re.I)
    if match is None:
        return Lens(refractive_index=immersion_index(name))
    na = positive(match[2].replace(",", "."))
    return Lens(na, immersion_index(name), magnification=positive(match[1]))


def modality_of(
    text: object, excitation: float | None = None, emission: float | None = None
) -> str | None:
    """Return the modality that a word for the acquisition mode stands for.

    Most makers call two-photon excitation confocal, so the wavelengths tell them apart.
    """
    word = "".join(filter(str.isalpha, str(text).lower()))
    kinds = (kind for kind, parts in _MODALITY_WORDS.items() if any(p in word for p in parts))
    kind = next(kinds, None)
    longer = excitation and emission and excitation > max(emission, _MIN_TWO_PHOTON)
    return "two-photon" if kind == "confocal" and longer else kind


def emission_in(start: object, stop: object) -> float | None:
    """Return the middle of the light that a detector's band passes, in nm."""
    low, high = positive(start), positive(stop)
    return (low + min(high, low + _DYE_WIDTH)) / 2 if low and high else None


def excitation_for(emission: float | None, lasers: list[float]) -> float | None:
    """Return which of the lasers that were on excites a dye: the nearest below its emission."""
    below = [laser for laser in lasers if emission and laser < emission]
    return max(below) if below else lasers[0] if len(set(lasers)) == 1 else None


def airy_units(
    diameter: float | None, magnification: float | None, na: float | None, emission: float | None
) -> float | None:
    """Convert a pinhole's diameter in µm, given the magnification from the specimen to it."""
    if not (diameter and magnification and na and emission):
        return None
    return diameter / magnification / (_AIRY_DIAMETER * emission / 1000 / na)


STEPS = {
    "X": "physical_size_x",
    "Y": "physical_size_y",
    "Z": "physical_size_z",
    "T": "time_increment",
}
_NAMESPACE = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
# An invalid element hides the faults after it, so the document is checked several times.
_MAX_REPAIRS = 20
# In µm. No pinhole is so small, so a smaller size is the one that it has in the specimen.
_MIN_PINHOLE = 5


def parse_xml(xml: str) -> Any:
    """Return the model of a document, or None with a warning if it is beyond mending."""
    import ome_types

    def respelled(match: re.Match[str]) -> str:
        unit = look_up_unit(match[2])
        return f'{match[1]}"{unit.symbol}"' if unit else match[0]

    # Release 0.1.0, like other programs, wrote units that the schema does not have.
    xml = re.sub(r'(Unit=)"([^"]*)"', respelled, xml)
    for repair in (False, True):
        try:
            text = _repaired(xml) if repair else xml.encode()
            with silenced():  # It renames invalid IDs, and says so.
                return ome_types.from_xml(text)
        except Exception as error:  # The parser and the model each have their own errors.
            cause = " ".join(str(error).split())[:200]
    warn(f"The OME-XML is invalid ({cause}), so its calibration is lost.")
    return None


def _repaired(xml: str) -> bytes:
    """Remove each attribute and element that the schema rejects, and name them."""
    from lxml import etree

    xml = re.sub(
        r"http://www\.openmicroscopy\.org/Schemas/(OME|SA|SPW|ROI)/20[\d-]+", _NAMESPACE, xml
    )
    root = etree.fromstring(xml.encode(), etree.XMLParser(resolve_entities=False, huge_tree=True))
    definition = importlib.resources.files("ome_types") / "ome-2016-06.xsd"
    schema, dropped = etree.XMLSchema(etree.fromstring(definition.read_bytes())), []
    for _ in range(_MAX_REPAIRS):
        schema.validate(root)
        prefixes = {prefix: name for prefix, name in root.nsmap.items() if prefix}
        faults = [
            (root.xpath(e.path, namespaces=prefixes), e.message) for e in schema.error_log if e.path
        ]
        names = [name for found, message in faults if found and (name := _drop(found[0], message))]
        if not names:
            break
        dropped += names
    if dropped:
        listed = ", ".join(list(dict.fromkeys(dropped))[:8])
        warn(f"These parts of the OME-XML are invalid, and left out: {listed}.")
    return bytes(etree.tostring(root))


def _drop(element: Any, message: str) -> str | None:
    """Remove what a message of the schema is about, if the image can do without it."""
    tag = element.tag.rpartition("}")[2]
    if match := re.search(r", attribute '([^']+)'", message):
        is_dropped = match[1] != "ID" and element.attrib.pop(match[1], None) is not None
        return f"{tag} {match[1]}" if is_dropped else None
    is_needed = tag in ("OME", "Image", "Pixels", "Channel", "Instrument", "Objective")
    if is_needed or (parent := element.getparent()) is None:
        return None
    parent.remove(element)
    return str(tag)


def apply_xml(picture: Image, ome: Any, image: Any) -> Image:
    """Add what the document says of one of its images."""
    lens = lens_of(ome, image)
    channels = tuple(_channel(channel, lens) for channel in image.pixels.channels)
    return replace(
        picture,
        axes=tuple(_axis(axis, image.pixels) for axis in picture.axes),
        channels=channels if len(channels) == picture.length("C") else (),
        lens=lens,
        name=image.name or "",
        flavour="ome",
        native={"ome": (ome, image)},
    )


def _channel(channel: Any, lens: Lens) -> Channel:
    emission, excitation = (
        _length(channel, f"{x}_wavelength", "nm") for x in ("emission", "excitation")
    )
    modes = channel.acquisition_mode, channel.illumination_type
    modality = modality_of(modes, excitation, emission)
    if channel.contrast_method and channel.contrast_method.value not in ("Fluorescence", "Other"):
        modality = TRANSMITTED
    size = _length(channel, "pinhole_size", "µm")
    # A disc lies in the objective's image, and a scanner has a relay that OME does not describe.
    magnification = lens.magnification if modality == "spinning-disc" else None
    magnification = 1 if size and size < _MIN_PINHOLE else magnification
    has_colour = "color" in channel.model_fields_set
    return Channel(
        name=channel.name or "",
        colour=channel.color.as_rgb_tuple()[:3] if has_colour else None,
        emission=emission,
        excitation=excitation,
        modality=modality,
        pinhole=airy_units(size, magnification, lens.na, emission),
        pinhole_size=size,
    )


def _axis(axis: Axis, pixels: Any) -> Axis:
    if axis.letter not in STEPS:
        return axis
    field = STEPS[axis.letter]
    step, unit = positive(getattr(pixels, field)), getattr(pixels, f"{field}_unit").value
    if axis.letter == "T":
        firsts = [p for p in pixels.planes if p.the_z == p.the_c == 0 and p.delta_t is not None]
        if step is None and firsts:
            step = even_step([plane.delta_t for plane in sorted(firsts, key=lambda p: p.the_t)])
            unit = firsts[0].delta_t_unit.value
        return Axis("T", step, unit) if step else axis
    first = next((p for p in pixels.planes if p.the_z == p.the_c == p.the_t == 0), None)
    field = f"position_{axis.letter.lower()}"
    position = getattr(first, field, None)
    origin = position and convert_unit(position, getattr(first, f"{field}_unit").value, unit)
    return Axis(axis.letter, step, unit, origin or 0.0) if step else axis


def _length(channel: Any, field: str, unit: str) -> float | None:
    value, own = positive(getattr(channel, field)), getattr(channel, f"{field}_unit").value
    return value if own == unit else value and convert_unit(value, own, unit)


def lens_of(ome: Any, image: Any) -> Lens:
    """Return the objective that an image names, or else its instrument's only one."""
    settings, reference = image.objective_settings, image.instrument_ref
    instruments = [i for i in ome.instruments if reference and i.id == reference.id]
    listed = [o for instrument in instruments or ome.instruments for o in instrument.objectives]
    named = [o for o in listed if settings and o.id == settings.id] or listed
    objective = named[0] if len(named) == 1 else None
    immersion = immersion_index(objective and objective.immersion and objective.immersion.value)
    medium = immersion_index(settings and settings.medium and settings.medium.value)
    # The schema means the immersion. Beside another immersion, programs mean the specimen's medium.
    immersion, medium = immersion or medium, medium if immersion and medium != immersion else None
    # The schema means the immersion's index, and some programs give that of the medium.
    if index := positive(settings and settings.refractive_index):
        if medium and immersion and abs(index - medium) < abs(index - immersion):
            medium = index
        else:
            immersion = index
    return Lens(
        positive(objective and objective.lens_na),
        immersion,
        sample_index=medium,
        magnification=positive(objective and objective.nominal_magnification),
    )

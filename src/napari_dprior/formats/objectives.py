"""What makers' words say of the optics."""

import re

from napari_dprior.formats.picture import TRANSMITTED, Lens, positive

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
_LEAST_TWO_PHOTON = 680
# In nm. A dye emits most of its light within this of the short end of its detector's band.
_DYE_WIDTH = 100
_AIRY_DIAMETER = 1.22


def index_of(text: object) -> float | None:
    """Return the refractive index of the medium that a text names."""
    found = (
        n for words, n in _MEDIUM_WORDS.items() if re.search(rf"\b({words})\b", str(text), re.I)
    )
    return next(found, None)


def named_lens(name: object) -> Lens:
    """Read a name such as "Plan-Apochromat 63x/1.40 Oil"."""
    match = re.search(r"([\d.]+) ?x ?/ ?(\d[.,]\d+)", str(name), re.I)
    if match is None:
        return Lens(refractive_index=index_of(name))
    na = positive(match[2].replace(",", "."))
    return Lens(na, index_of(name), magnification=positive(match[1]))


def modality_of(
    text: object, excitation: float | None = None, emission: float | None = None
) -> str | None:
    """Return the modality that a word for the acquisition mode stands for.

    Most makers call two-photon excitation confocal, so the wavelengths tell them apart.
    """
    word = "".join(filter(str.isalpha, str(text).lower()))
    kinds = (kind for kind, parts in _MODALITY_WORDS.items() if any(p in word for p in parts))
    kind = next(kinds, None)
    longer = excitation and emission and excitation > max(emission, _LEAST_TWO_PHOTON)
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

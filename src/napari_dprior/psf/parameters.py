"""The numbers of a `Microscope` that a fit may change, with their spreads and their limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from napari_dprior.psf import zernike
from napari_dprior.psf.microscope import SCANNING, Microscope


@dataclass(frozen=True)
class Parameter:
    """One field of a microscope, or one `entry` of it."""

    field: str
    spread: float
    """Its standard deviation among real microscopes; that of its logarithm if `relative`."""
    limits: tuple[float, float]
    entry: int | None = None
    relative: bool = False

    def of(self, microscope: Microscope) -> float:
        value = getattr(microscope, self.field)
        return float(value if self.entry is None else value[self.entry])

    def apart(self, microscope: Microscope, origin: Microscope) -> float:
        """Return by how many spreads the first has more of it."""
        here, there = self.of(microscope), self.of(origin)
        return (math.log(here / there) if self.relative else here - there) / self.spread

    def at_limit(self, microscope: Microscope) -> bool:
        """Tell whether it can go no further. Having none of something is not a limit."""
        return (value := self.of(microscope)) != 0 and any(
            math.isclose(value, limit, rel_tol=1e-3) for limit in self.limits
        )

    def moved(self, microscope: Microscope, spreads: float) -> Microscope:
        """Change it by so many spreads, as far as its limits allow."""
        value, change = self.of(microscope), spreads * self.spread
        value = value * math.exp(change) if self.relative else value + change
        value = min(max(value, self.limits[0]), self.limits[1])
        if self.entry is None:
            return replace(microscope, **{self.field: value})  # type: ignore[arg-type]
        entries = list(getattr(microscope, self.field))
        entries[self.entry] = value
        return replace(microscope, **{self.field: tuple(entries)})  # type: ignore[arg-type]


def _pair(field: str, spread: float, limit: float) -> list[Parameter]:
    return [Parameter(field, spread, (-limit, limit), entry) for entry in (0, 1)]


_ABERRATION_SPREADS = (0.2, 0.2, 0.2, 0.2, 0.35, 0.15, 0.15, *[0.06] * 6, 0.12)

CUTOFF = Parameter("cutoff", 0.3, (0.03, 8), relative=True)
AXIAL = Parameter("axial", 0.3, (0.02, 4), relative=True)
SINE = Parameter("sine", 0.1, (0.3, 0.96))
ABERRATIONS = [
    Parameter("aberrations", spread, (-2.5, 2.5), entry)
    for entry, (spread, _) in enumerate(zip(_ABERRATION_SPREADS, zernike.NAMES, strict=True))
]
APODISATION = Parameter("apodisation", 0.5, (-1, 3))
ASYMMETRIES = [*_pair("decentring", 0.15, 1.5), *_pair("shear", 0.1, 2)]
SOFTNESS = [Parameter("softness", 0.04, (0, 0.5), 0), Parameter("softness", 0.12, (0, 1.5), 1)]
SKIRT = Parameter("skirt", 0.15, (0, 0.8))
SKIRT_WIDTHS = [
    Parameter("skirt_width", 0.5, (0.1, 6), 0, relative=True),
    Parameter("skirt_width", 0.5, (1, 15), 1, relative=True),
]
SKIRT_OFFSET = Parameter("skirt_offset", 0.7, (-8, 8))
PINHOLE = Parameter("pinhole", 0.5, (0.1, 8), relative=True)
THICKNESS = Parameter("thickness", 0.5, (0.05, 200), relative=True)
SHEET_OFFSET = Parameter("sheet_offset", 0.1, (-0.6, 0.6))
SHEET_ORDER = Parameter("sheet_order", 0.4, (0.5, 8), relative=True)
LEAK = Parameter("leak", 0.03, (0, 0.5))
INDEX_RATIO = Parameter("index_ratio", 0.04, (0.7, 1.6), relative=True)
DEPTH = Parameter("depth", 25, (0, 1e5))

OF_SIZE = (
    *(CUTOFF, AXIAL, SINE, APODISATION, *SOFTNESS, SKIRT, *SKIRT_WIDTHS),
    *(PINHOLE, THICKNESS, SHEET_ORDER, LEAK),
)
"""These widen the PSF evenly, and the others change its shape."""
# Those that leave the objective's light as it is come first, while that light is still cached.
OF_ANY_MICROSCOPE = (
    *(CUTOFF, *SOFTNESS, SKIRT, *SKIRT_WIDTHS, SKIRT_OFFSET, *ASYMMETRIES[::-1]),
    *(AXIAL, SINE, APODISATION, *ABERRATIONS),
)
OF_DEPTH = (INDEX_RATIO, DEPTH)


def of_sectioning(modality: str) -> list[Parameter]:
    """Return the parameters that only some modalities have."""
    if modality == "two-photon":
        return [LEAK]
    if modality in SCANNING:
        return [PINHOLE, LEAK]
    return [THICKNESS, SHEET_OFFSET, SHEET_ORDER, LEAK]


def moved(
    microscope: Microscope, parameters: Sequence[Parameter], spreads: Sequence[float]
) -> Microscope:
    """Change several parameters at once."""
    for parameter, change in zip(parameters, spreads, strict=True):
        microscope = parameter.moved(microscope, change)
    return microscope


_SPHERICAL = [term for term, is_round in zip(ABERRATIONS, zernike.ROUND, strict=True) if is_round]
_LOPSIDED = (*_SPHERICAL, SHEET_OFFSET)
ROUND = (
    *(CUTOFF, *SOFTNESS, SKIRT, *SKIRT_WIDTHS, PINHOLE, THICKNESS, SHEET_ORDER, LEAK),
    *(AXIAL, SINE, APODISATION, *_LOPSIDED, *OF_DEPTH),
)
"""Those that keep a PSF round about its axis. The 3D estimator gives them in this order."""
SIGNS_TURNED_OVER = [-1 if one in _LOPSIDED else 1 for one in ROUND]
ORIGIN = Microscope("widefield", cutoff=0.4, axial=0.3, sine=0.8, thickness=8.0)
"""The estimator gives each as a number of spreads from this microscope's."""

"""Where the candidates come from. A proposer sees the stack, and no other proposer."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch

from napari_dprior.array_types import Pixels
from napari_dprior.estimation.volumes.candidate import Candidate, Model
from napari_dprior.estimation.volumes.spectral_fit import SizeFit, SpectralFit, stated_cutoffs
from napari_dprior.optics import Optics
from napari_dprior.psf import bead_field, parameters, theory
from napari_dprior.psf.microscope import Microscope

_COARSE_CUTOFFS = (1.8, 0.6)
# The specimen's index that is tried first: water under oil or air, and tissue under water.
_WATER, _TISSUE = 1.345, 1.39
_OIL_SINE = 0.9
# In depths of focus: how far the stack's first plane is taken to lie from the coverslip.
_USUAL_GAP = 3.0
_SEEN_ONLY_IN_BEADS = (
    parameters.SINE,
    parameters.SHEET_ORDER,
    parameters.SKIRT_OFFSET,
    *parameters.SKIRT_WIDTHS,
)


@dataclass(frozen=True)
class Clues:
    """What the proposers go by."""

    voxels: Pixels
    optics: Optics
    spectrum: SpectralFit
    planes_around: tuple[float, float]
    """How many planes of the whole stack lie before and after the middle of the crop."""

    @property
    def kinds(self) -> list[SizeFit]:
        """The spectrum's fits. A lens loses none of its haze, so stated optics keep the longest."""
        kinds = self.spectrum.kinds
        hazes = [fit for fit in kinds if fit.microscope.modality == "widefield"]
        hazes.sort(key=lambda fit: fit.microscope.thickness)
        short = hazes[:-1] if any(stated_cutoffs(self.optics)) else []
        return [fit for fit in kinds if fit not in short]


def of_each_modality(clues: Clues) -> Iterator[Candidate]:
    """Propose each kind of microscope at the size that the spectrum or the optics give it."""
    if clues.optics.sample_index and clues.kinds[0].microscope.varies_with_depth:
        return
    for fit in clues.kinds:
        lens, cost = fit.microscope, fit.cost - clues.kinds[0].cost
        yield _candidate(lens.modality, lens, clues.optics, cost)


def with_coarse_voxels(clues: Clues) -> Iterator[Candidate]:
    """Propose widefield haze around a core of one voxel, whose size no spectrum can show."""
    optics = clues.optics
    if "widefield" in theory.modalities(optics) and not any(stated_cutoffs(optics)):
        fits = [fit for fit in clues.kinds if fit.microscope.modality == "widefield"]
        fit = max(fits, key=lambda fit: fit.microscope.thickness)
        lens = replace(fit.microscope, cutoff=_COARSE_CUTOFFS[0], axial=_COARSE_CUTOFFS[1])
        yield _candidate("coarse voxels", lens, optics, fit.cost - clues.kinds[0].cost)


def in_another_medium(clues: Clues) -> Iterator[Candidate]:
    """Propose a specimen whose index is not the immersion medium's, entered from either end."""
    optics, kinds = clues.optics, clues.kinds
    # The kinds are in order, so this keeps the best of each modality.
    best = {fit.microscope.modality: fit for fit in reversed(kinds)}
    for fit in kinds if optics.sample_index else best.values():
        lens = fit.microscope
        if not optics.sample_index and lens.modality != "lightsheet":
            index = (
                theory.immersion_index(optics) if optics.na or optics.refractive_index else 1.515
            )
            ratio = (_TISSUE if abs(index - _WATER) < 0.03 else _WATER) / index
            lens = replace(lens, index_ratio=ratio, sine=lens.sine if optics.na else _OIL_SINE)
        if lens.varies_with_depth:
            for direction, planes in zip((1, -1), clues.planes_around, strict=True):
                deep = replace(lens, direction=direction, depth=planes + _USUAL_GAP / lens.axial)
                name = f"{lens.modality} in depth {direction:+d}"
                yield _candidate(name, deep, optics, fit.cost - kinds[0].cost)


def from_point_sources(clues: Clues) -> Iterator[Candidate]:
    """Propose the mean of the stack's own spots, if they all repeat one lopsided shape."""
    if (spot := bead_field.repeated_shape(clues.voxels)) is not None:
        yield Candidate("point sources", torch.from_numpy(spot), 0.0)


def proposed(clues: Clues) -> list[Candidate]:
    """Return the candidates of every proposer."""
    proposers = of_each_modality, with_coarse_voxels, in_another_medium, from_point_sources
    return [candidate for propose in proposers for candidate in propose(clues)]


def _candidate(name: str, lens: Microscope, optics: Optics, cost: float) -> Candidate:
    """Leave every parameter free that the optics do not state."""
    cutoff, axial = stated_cutoffs(optics)
    stated = {
        parameters.CUTOFF: cutoff,
        parameters.AXIAL: axial,
        parameters.PINHOLE: optics.pinhole,
        parameters.THICKNESS: lens.modality == "lightsheet"
        and optics.sheet_thickness
        and optics.z_step,
        parameters.INDEX_RATIO: optics.sample_index,
    }
    every = [*parameters.of_sectioning(lens.modality), *parameters.OF_ANY_MICROSCOPE]
    every = [parameter for parameter in every if parameter not in _SEEN_ONLY_IN_BEADS]
    if lens.varies_with_depth:
        every += parameters.OF_DEPTH
    free = tuple(parameter for parameter in every if not stated.get(parameter))
    return Candidate(name, Model(lens, lens, free), cost)

"""From the network's reading of a stack to the microscope that explains it best."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from napari_dprior.array_types import Index
from napari_dprior.estimation.estimate import expected_cutoffs, stated_cutoffs
from napari_dprior.estimation.volumes import spectra
from napari_dprior.networks.volume_estimator import DIRECTIONS, VolumeEstimator, stated_input
from napari_dprior.optics import MODALITIES, Optics
from napari_dprior.psf import fitting, parameters, theory
from napari_dprior.psf.given import rebin
from napari_dprior.psf.microscope import Microscope
from napari_dprior.psf.parameters import ORIGIN, ROUND, Parameter


@dataclass(frozen=True)
class Model:
    """A microscope, and what a fit may change in it. Its `depth` is that of the crop's middle."""

    microscope: Microscope
    usual: Microscope
    """Where the prior of the parameters is centred."""
    free: tuple[Parameter, ...]

    @property
    def apart(self) -> list[float]:
        """How many spreads each free parameter lies from its usual value."""
        return [parameter.apart(self.microscope, self.usual) for parameter in self.free]


@dataclass(frozen=True, eq=False)
class Candidate:
    """Either a `Model`, or a PSF of any shape."""

    blur: Model | Tensor

    @property
    def varies_with_depth(self) -> bool:
        return isinstance(self.blur, Model) and self.blur.microscope.varies_with_depth

    def finer(self, factor: int) -> "Candidate":
        """Return the same blur for so many times the rows and columns."""
        if not isinstance(self.blur, Model):
            psf = rebin(rebin(self.blur.double().numpy(), 1, factor), 2, factor)
            return replace(self, blur=torch.from_numpy(psf).float())
        lens = replace(self.blur.microscope, cutoff=self.blur.microscope.cutoff / factor)
        return replace(self, blur=replace(self.blur, microscope=lens))

    def psfs(self, frame: Index, offsets: Sequence[float]) -> Tensor:
        """Return the PSFs at so many planes after the crop's middle. A free one keeps its frame."""
        if not isinstance(self.blur, Model):
            return self.blur.expand(len(offsets), -1, -1, -1)
        return torch.stack([self.blur.microscope.deeper(at).psf(frame) for at in offsets])

    def frame(self, stack: Index) -> Index:
        """Return the frame that holds the PSF in a stack of this shape."""
        if isinstance(self.blur, Model):
            return self.blur.microscope.frame(stack)
        return tuple(self.blur.shape)


# How many nats a relative error of 1 in the OTF costs, beside the network's own parameters.
_OTF_NATS, _FIT_STEPS = 150.0, 2
# How far haze extends, in depths of focus. A lens loses none of it, so stated optics keep this.
_FULL_HAZE = 40.0
# Haze that the network finds shorter is fitted anyway: removing too much invents structure.
_LITTLE_HAZE = 15.0


@dataclass(frozen=True)
class Proposal:
    """What the network makes of a stack, as a mean of both ways up."""

    otf: Tensor
    weights: Tensor
    """Of the OTF's bands."""
    blur_logit: float
    modality: str
    direction: int
    """One of `DIRECTIONS`."""
    means: Tensor
    deviations: Tensor
    """Those of the `ROUND` parameters, in spreads."""

    def size(self, parameter: Parameter) -> tuple[float, float]:
        """Return a positive parameter, and the deviation of its logarithm."""
        row = ROUND.index(parameter)
        value = parameter.of(parameter.moved(ORIGIN, self.means[row].item()))
        return value, parameter.spread * self.deviations[row].item()


def propose(seen: spectra.Spectra, optics: Optics, network: VolumeEstimator) -> Proposal:
    """Ask the network, and choose the likeliest modality and medium that the optics allow."""
    allowed, device = theory.modalities(optics), seen.maps.device
    is_allowed = torch.tensor([name in allowed for name in MODALITIES])
    stated = stated_input(*expected_cutoffs(optics), is_allowed * (len(allowed) == 1))
    reading = network(
        torch.stack([seen.maps, spectra.turned_over(seen.maps)]),
        seen.levels.expand(2, -1),
        stated.to(device).expand(2, -1),
        spectra.band_frequencies().to(device),
    )
    reading = type(reading)(*(part.cpu() for part in reading))
    modality = reading.modalities.sum(0).where(is_allowed, -math.inf).argmax()
    mirrored = torch.tensor([DIRECTIONS.index(-way) for way in DIRECTIONS])
    directions = reading.directions[0] + reading.directions[1, mirrored]
    if optics.sample_index:
        varies = theory.microscope_of(optics, MODALITIES[modality], 1, 1).varies_with_depth
        directions[0] = -math.inf if varies else math.inf
    direction = directions.argmax()
    means, spreads = reading.parameters(
        modality.expand(2), torch.stack([direction, mirrored[direction]])
    )
    return Proposal(
        (reading.otf[0] + reading.otf[1].conj()) / 2,
        spectra.otf_weights(seen.maps.cpu()),
        reading.blur_logit.mean().item(),
        MODALITIES[modality],
        DIRECTIONS[direction],
        (means[0] + means[1] * torch.tensor(parameters.SIGNS_TURNED_OVER)) / 2,
        spreads.mean(0).exp(),
    )


def fit_microscope(
    proposal: Proposal, optics: Optics, stack: Index, check: Callable[[], None]
) -> Model:
    """Return the round microscope whose OTF is nearest to the network's. Stated optics are held."""
    cutoffs, modality = stated_cutoffs(optics), proposal.modality
    lens = theory.microscope_of(optics, modality, cutoffs[0] or 1, cutoffs[1] or 1)
    lens = replace(lens, direction=proposal.direction or 1)
    if modality == "widefield":
        lens = replace(lens, thickness=_FULL_HAZE, sheet_order=3.0)
    free = _free_parameters(proposal, optics)
    fitted = [one for one in ROUND if one in free]
    rows = [ROUND.index(one) for one in fitted]
    means, precision = proposal.means[rows].numpy(), proposal.deviations[rows].numpy() ** -2

    def excess(lens: Microscope) -> np.ndarray:
        return np.asarray([one.apart(lens, ORIGIN) for one in fitted] - means)

    lens = parameters.moved(lens, fitted, (-excess(lens)).tolist())
    frame, axial = lens.frame(stack), spectra.band_frequencies()[1]
    scale = (_OTF_NATS * spectra.relative_weights(proposal.otf, proposal.weights)).sqrt()

    def weighted(lens: Microscope) -> Tensor:
        check()
        return scale * spectra.round_otf(lens.psf(frame))

    for _ in range(_FIT_STEPS):
        here = weighted(lens)
        # No stack tells a gain or a shift of the PSF from one of the specimen.
        nuisances = fitting.as_real(torch.stack([here, 1j * axial * here]))
        changes = fitting.as_real(fitting.derivatives(weighted, lens, fitted))
        slopes = fitting.without(changes, nuisances).double().numpy()
        missing = fitting.as_real((scale * proposal.otf - here)[None])[0].numpy()
        curvature = slopes @ slopes.T + np.diag(precision)
        pull = slopes @ missing - precision * excess(lens)
        lens = parameters.moved(lens, fitted, fitting.best_step(curvature, pull, lens, fitted))
    return Model(lens, lens, free)


def _free_parameters(proposal: Proposal, optics: Optics) -> tuple[Parameter, ...]:
    """Return all that the optics do not state."""
    (cutoff, axial), modality = stated_cutoffs(optics), proposal.modality
    is_sheet_stated = modality == "lightsheet" and optics.sheet_thickness and optics.z_step
    is_hazy = modality == "widefield" and proposal.size(parameters.THICKNESS)[0] > _LITTLE_HAZE
    stated = {
        parameters.CUTOFF: cutoff,
        parameters.AXIAL: axial,
        parameters.SINE: optics.na,
        parameters.PINHOLE: optics.pinhole,
        parameters.THICKNESS: is_sheet_stated or (is_hazy and (cutoff or axial)),
        parameters.INDEX_RATIO: optics.sample_index,
        parameters.SKIRT_OFFSET: True,  # It shows only in beads.
    }
    every = [*parameters.of_sectioning(modality), *parameters.OF_ANY_MICROSCOPE]
    every += parameters.OF_DEPTH if proposal.direction else ()
    return tuple(parameter for parameter in every if not stated.get(parameter))

"""What the 3D networks train on: simulated stacks, restored with right and with wrong PSFs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from napari_dprior.array_types import Index, Window
from napari_dprior.estimation.volumes.trial import trial_margins
from napari_dprior.monitor import Monitor
from napari_dprior.networks.volume_restorer import VolumeRestorer
from napari_dprior.operators.volume import VolumeBlur
from napari_dprior.psf.microscope import Microscope
from napari_dprior.restoration.volume_stages import Stage, StagedRestoration, estimate_of
from napari_dprior.simulation import microscopes, specimens, stacks
from napari_dprior.simulation.kernels import Array, log_uniform

STACK = (36, 64, 64)
_INNER = np.s_[2:-2, 3:-3, 3:-3]
# Half precision halves the memory, and holds values up to 65,504.
_LARGEST = 6e4


@dataclass(frozen=True)
class Example:
    """One input of a network, and what it should return."""

    volumes: Tensor
    """Those of a `Stage`, and then the true specimen, in half precision."""
    traits: Tensor

    @classmethod
    def of(cls, stage: Stage, target: Tensor) -> "Example":
        volumes = torch.cat([stage.volumes, target[None]]).clamp(-_LARGEST, _LARGEST)
        return cls(volumes.half(), stage.traits[0].clone())


@torch.no_grad()
def restorer_examples(
    rng: np.random.Generator, bank: Sequence[Array], network: VolumeRestorer | None
) -> list[Example]:
    """Return the first stage of one restoration, and the second if there is a network already."""
    true, kernel_error = microscopes.random_microscope(rng), float(rng.random() < 0.35)
    psf, stack = simulated(rng, bank, true)
    if kernel_error:
        psf = microscopes.mistaken(rng, true, log_uniform(rng, 0.15, 0.6)).psf(tuple(psf.shape))
    restoration = StagedRestoration(stack.observed, blur_of(psf), kernel_error)
    first, truth = restoration.first_stage(Monitor()), stack.truth / stack.observed.noise.typical
    # Haze from beyond the stack decides its mean, which is therefore not asked for.
    truth += (first.volumes[2] - truth)[_INNER].mean()
    examples = [Example.of(first, truth)]
    if network is not None:
        start = restoration.with_estimate(first, estimate_of(network, first, lambda: None))
        examples.append(Example.of(restoration.second_stage(start, Monitor()), truth))
    return examples


def patches(
    rng: np.random.Generator, examples: Sequence[Example], shape: Index
) -> tuple[Tensor, Tensor, Tensor]:
    """Cut the same random patch out of each; return the networks' two inputs, and the targets."""
    starts = rng.integers(np.subtract(STACK, shape) + 1)
    window: Window = tuple(slice(at, at + side) for at, side in zip(starts, shape, strict=True))
    batch = torch.stack([example.volumes[:, *window] for example in examples]).float()
    batch = batch.flip([axis for axis in (2, 3, 4) if rng.random() < 0.5])
    batch = batch.mT.contiguous() if rng.random() < 0.5 else batch
    traits = torch.stack([example.traits for example in examples])
    return batch[:, :-1], traits[:, None].expand(-1, shape[0], -1), batch[:, -1]


def simulated(
    rng: np.random.Generator, bank: Sequence[Array], microscope: Microscope
) -> tuple[Tensor, stacks.SimulatedStack]:
    """Return the microscope's PSF, and its stack of one of the specimens."""
    psf = microscope.psf(microscope.frame((48, 80, 80) if rng.random() < 0.5 else STACK))
    sharp = specimens.varied(rng, bank[int(rng.integers(len(bank)))])
    return psf, stacks.exposed(rng, sharp, psf, STACK)


def blur_of(psf: Tensor) -> VolumeBlur:
    """Return the operator for a simulated stack, with the narrow margins of a trial."""
    return VolumeBlur(psf, STACK, trial_margins(psf))

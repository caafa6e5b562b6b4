"""Notice a given PSF that is upside down, as when the beads were scanned the other way."""

from torch import Tensor

from napari_dprior.estimation.volumes.candidate import Candidate
from napari_dprior.estimation.volumes.trial import try_candidate
from napari_dprior.networks.volume_restorer import VolumeRestorer
from napari_dprior.progress import Monitor
from napari_dprior.psf import boxes
from napari_dprior.sensor.observation import Observation

# A PSF that differs from its mirror image by less than this share of its norm is not checked.
_LEAST_ASYMMETRY = 0.15
# In the logarithm of the misfit.
_MUCH_WORSE = 0.1
_WIDEST = 64


def fits_better_mirrored(
    crop: Observation, psf: Tensor, restorer: VolumeRestorer, monitor: Monitor
) -> bool:
    """Tell whether the PSF's mirror image in z explains the middle of a crop much better."""
    # A chromatic shift along z is no lopsidedness.
    psf = psf.roll(len(psf) // 2 - round(boxes.centre_of(psf.numpy())[0]), 0)
    if psf.dist(psf.flip(0)) < _LEAST_ASYMMETRY * psf.norm():
        return False
    starts = (max(0, side - _WIDEST) // 2 for side in crop.values.shape[1:])
    window = [slice(start, start + _WIDEST) for start in starts]
    middle = crop.cropped(lambda values: values[:, *window])
    given, mirrored = (
        try_candidate(Candidate(one), middle, restorer, monitor).misfit
        for one in (psf, psf.flip(0))
    )
    return given > mirrored + _MUCH_WORSE

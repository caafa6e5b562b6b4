"""What the user is told about a stack: why it was left as it is, and what to check."""

import math
from collections.abc import Iterator

from torch import Tensor

from napari_dprior import wording
from napari_dprior.estimation.optics_prior import stated_cutoffs
from napari_dprior.estimation.volumes.candidate import Model
from napari_dprior.estimation.volumes.proposal import Proposal
from napari_dprior.estimation.volumes.spectra import Spectra
from napari_dprior.optics import Optics
from napari_dprior.psf import parameters, sampling, theory
from napari_dprior.wording import SHARP, UNRELIABLE, Notice, Verdict, notice

_MIN_SIGNAL = 3.0
# The network's log-odds of a blur: those that suffice, and those under which there is none.
_BLURRED, _UNBLURRED = 1.5, -2.0
# The stack's own cut-off contradicts a stated one by this factor, and by so many deviations.
_FINER, _DEVIATIONS = 1.25, 3.0
# A PSF that leaves this share of the light in its own voxel hardly blurs.
_SHARP_PEAK = 0.45
_AS_SHARP = Verdict.of(SHARP, "sharp", noun="stack", elements="voxels")


def is_noise(seen: Spectra) -> bool:
    """Tell whether a stack has too little signal to show any PSF."""
    return seen.signal_to_noise < _MIN_SIGNAL


def rejection_reason(seen: Spectra, unaided: Proposal, optics: Optics) -> Verdict | None:
    """Return a reason not to remove any PSF. `unaided` was told nothing of the cut-offs."""
    if is_noise(seen):
        return wording.NOISE
    if (contradicted := _contradicted(unaided, optics)) is not None:
        return Verdict.of(UNRELIABLE, "contradicted", detail=contradicted)
    if stated_cutoffs(optics)[0] or unaided.blur_logit > _BLURRED:
        return None
    return _AS_SHARP if unaided.blur_logit < _UNBLURRED else Verdict.of(UNRELIABLE, "unclear_psf")


def too_slight(psf: Tensor) -> Verdict | None:
    """Return a reason not to remove the best PSF."""
    return _AS_SHARP if psf.max() > _SHARP_PEAK else None


def notices(model: Model, optics: Optics) -> Iterator[Notice]:
    """Yield remarks on the depth, the sampling, and each fit that ended at its limit."""
    lens = model.microscope
    if lens.varies_with_depth:
        yield notice("varies_with_depth", way="away from" if lens.direction > 0 else "towards")
    yield from theory.assumptions(optics)
    yield from sampling.of_cutoffs(lens.cutoff, lens.axial, optics, "stack")
    hints = {
        parameters.SOFTNESS[1]: "too_wide",
        parameters.SOFTNESS[0]: "too_long",
        parameters.INDEX_RATIO: "too_variable",
        parameters.PINHOLE: "odd_pinhole",
    }
    for one in model.free:
        if one.at_limit(lens):
            yield notice("at_bound", hint=notice(hints.get(one, "at_limit"), field=one.field))


def _contradicted(unaided: Proposal, optics: Optics) -> Notice | None:
    """Name the settings that pass less than the stack holds. Coarse voxels cannot show that."""

    def excess(parameter: parameters.Parameter, stated: float | None) -> float:
        """Return the logarithm of how much finer the stack is, or 0 if it may not be."""
        value, deviation = unaided.size(parameter)
        found = math.log(value / stated) if stated else 0
        return found if abs(found) > max(math.log(_FINER), _DEVIATIONS * deviation) else 0

    cutoff, axial = stated_cutoffs(optics)
    across, along = excess(parameters.CUTOFF, cutoff), excess(parameters.AXIAL, axial)
    is_sharp = unaided.blur_logit < _UNBLURRED
    # A wrong z step bends the reading across too, so the larger disagreement is named.
    if not is_sharp and abs(along) > max(abs(across), 2 * math.log(_FINER)):
        return notice("detail_along_z", way="finer" if along > 0 else "coarser")
    if cutoff and cutoff < sampling.NYQUIST and (is_sharp or across > 0):
        return notice("detail_across")
    if axial and axial < sampling.NYQUIST and is_sharp:
        return notice("detail_along_z", way="finer")
    return None

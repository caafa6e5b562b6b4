"""What the user is told about a stack: why it was left as it is, and what to check."""

import math
from collections.abc import Iterator

from torch import Tensor

from napari_dprior.estimation import verdict
from napari_dprior.estimation.optics_prior import stated_cutoffs
from napari_dprior.estimation.verdict import SHARP, UNRELIABLE, Verdict
from napari_dprior.estimation.volumes.candidate import Model
from napari_dprior.estimation.volumes.proposal import Proposal
from napari_dprior.estimation.volumes.spectra import Spectra
from napari_dprior.optics import Optics
from napari_dprior.psf import parameters, sampling, theory

_MIN_SIGNAL = 3.0
# The network's log-odds of a blur: those that suffice, and those under which there is none.
_BLURRED, _UNBLURRED = 1.5, -2.0
# The stack's own cut-off contradicts a stated one by this factor, and by so many deviations.
_FINER, _DEVIATIONS = 1.25, 3.0
# A PSF that leaves this share of the light in its own voxel hardly blurs.
_SHARP_PEAK = 0.45
_LATERAL_SETTINGS, _AXIAL_SETTINGS = "pixel_size, na and wavelength", "z_step and refractive_index"
_AS_SHARP = Verdict(SHARP, "The stack is as sharp as its voxels allow: no blur explains it best.")


def is_noise(seen: Spectra) -> bool:
    """Tell whether a stack has too little signal to show any PSF."""
    return seen.signal_to_noise < _MIN_SIGNAL


def rejection_reason(seen: Spectra, unaided: Proposal, optics: Optics) -> Verdict | None:
    """Return a reason not to remove any PSF. `unaided` was told nothing of the cut-offs."""
    if is_noise(seen):
        return verdict.NOISE
    if (contradicted := _contradicted(unaided, optics)) is not None:
        return Verdict(
            UNRELIABLE,
            f"The stack has {contradicted}, or force the removal if the detail is the scanner's.",
        )
    if stated_cutoffs(optics)[0] or unaided.blur_logit > _BLURRED:
        return None
    if unaided.blur_logit < _UNBLURRED:
        return _AS_SHARP
    return Verdict(
        UNRELIABLE,
        "The stack shows no PSF clearly enough to tell it from a soft specimen; the microscope's "
        "optics would settle that.",
    )


def too_slight(psf: Tensor) -> Verdict | None:
    """Return a reason not to remove the best PSF."""
    return _AS_SHARP if psf.max() > _SHARP_PEAK else None


def notices(model: Model, optics: Optics) -> Iterator[str]:
    """Yield sentences on the depth, the sampling, and each fit that ended at its limit."""
    lens = model.microscope
    if lens.varies_with_depth:
        way = "away from" if lens.direction > 0 else "towards"
        yield f"It varies with depth, as if the planes ran {way} the coverslip."
    if assumed := theory.assumptions(optics):
        yield assumed
    if coarse := sampling.of_cutoffs(lens.cutoff, lens.axial, optics, "stack"):
        yield coarse
    limits = {
        parameters.SOFTNESS[1]: f"wider across than the optics give: check {_LATERAL_SETTINGS}",
        parameters.SOFTNESS[0]: f"longer along z than the optics give: check {_AXIAL_SETTINGS}",
        parameters.INDEX_RATIO: "changing faster than any medium explains: check refractive_index",
        parameters.PINHOLE: "unlike that of any pinhole: check modality",
    }
    for parameter in model.free:
        if parameter.at_limit(lens):
            hint = limits.get(parameter, f"at the limit of its {parameter.field}: check the optics")
            yield f"The fit ended at a bound, with a PSF that is {hint}."


def _contradicted(unaided: Proposal, optics: Optics) -> str | None:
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
        detail = "finer" if along > 0 else "coarser"
        return f"{detail} detail along z than these optics give: check {_AXIAL_SETTINGS}"
    if cutoff and cutoff < sampling.NYQUIST and (is_sharp or across > 0):
        return f"finer detail across than these optics can pass: check {_LATERAL_SETTINGS}"
    if axial and axial < sampling.NYQUIST and is_sharp:
        return f"finer detail along z than these optics can pass: check {_AXIAL_SETTINGS}"
    return None

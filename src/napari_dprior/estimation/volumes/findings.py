"""What the user is told about a stack: why it was left as it is, and what to check."""

import math
import statistics
from collections.abc import Iterator, Sequence

from torch import Tensor

from napari_dprior.estimation import verdict
from napari_dprior.estimation.verdict import SHARP, UNRELIABLE, Verdict
from napari_dprior.estimation.volumes.candidate import Model
from napari_dprior.estimation.volumes.spectral_fit import SpectralFit, stated_cutoffs
from napari_dprior.estimation.volumes.trial import Trial
from napari_dprior.optics import Optics
from napari_dprior.psf import parameters, sampling, theory

_LEAST_SIGNAL = 3.0
# In nats: the evidence for a PSF that suffices, and that against one which refutes it. The first is
# also the share of blurred stacks that the classifier was trained on, as log-odds.
_LEAST_LOG_ODDS, _REFUTED = 2.0, 15.0
# The classifier's log-odds that suffice where the spectrum shows no PSF.
_SURE = 6.0
# The spectrum's cut-off must be this many times the stated one to contradict it.
_FINER = 1.25
# A PSF that leaves this share of the light in its own voxel hardly blurs.
_SHARP_PEAK = 0.45
_LATERAL_SETTINGS, _AXIAL_SETTINGS = "pixel_size, na and wavelength", "z_step and refractive_index"
_AS_SHARP = Verdict(SHARP, "The stack is as sharp as its voxels allow: no blur explains it best.")


def is_noise(fit: SpectralFit) -> bool:
    """Tell whether a stack has too little signal to show any PSF."""
    return fit.signal_to_noise < _LEAST_SIGNAL


def objection(fit: SpectralFit, optics: Optics) -> Verdict | None:
    """Return a reason in the spectrum not to remove any PSF."""
    if is_noise(fit):
        return verdict.NOISE
    if (contradicted := _contradicted(fit, optics)) is not None:
        return Verdict(
            UNRELIABLE,
            f"The stack has {contradicted}, or force the removal if the detail is the scanner's.",
        )
    is_sharp = not stated_cutoffs(optics)[0] and fit.log_odds < -_REFUTED
    return _AS_SHARP if is_sharp else None


def no_clear_blur(leaders: Sequence[Trial], fit: SpectralFit, optics: Optics) -> Verdict | None:
    """Return a reason to doubt any PSF: the classifier's, or without one the spectrum's."""
    logits = [trial.judgement.blur_logit.item() for trial in leaders if trial.judgement]
    evidence = statistics.fmean(logits) if logits else fit.log_odds
    needed = _LEAST_LOG_ODDS if fit.log_odds > _LEAST_LOG_ODDS else _SURE
    if stated_cutoffs(optics)[0] or evidence > needed or fit.log_odds > _REFUTED:
        return None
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


def _contradicted(fit: SpectralFit, optics: Optics) -> str | None:
    """Name the settings that pass less than the stack holds. Coarse voxels cannot show that."""
    best, (cutoff, axial) = fit.kinds[0], stated_cutoffs(optics)
    sharp = fit.log_odds < 0
    if best.cost - min(best.unstated_cost, fit.sharp_cost) < _REFUTED:
        return None
    if cutoff and axial and not sharp:
        # A wrong z step bends the fit across too, so the larger disagreement is named.
        across, along = (
            math.log(best.unstated.cutoff / cutoff),
            math.log(best.unstated.axial / axial),
        )
        if abs(along) > max(abs(across), 2 * math.log(_FINER)):
            detail = "finer" if along > 0 else "coarser"
            return f"{detail} detail along z than these optics give: check {_AXIAL_SETTINGS}"
    if cutoff and cutoff < sampling.NYQUIST and (sharp or best.unstated.cutoff > _FINER * cutoff):
        return f"finer detail across than these optics can pass: check {_LATERAL_SETTINGS}"
    if axial and axial < sampling.NYQUIST and (sharp or best.unstated.axial > _FINER**2 * axial):
        return f"finer detail along z than these optics can pass: check {_AXIAL_SETTINGS}"
    return None

"""Let kernels of every kind compete, and choose the one that is expected to do best.

Each candidate gets a probability from the witnesses, less a charge for its freedom. The winner
is not the likeliest, but the one with the best result on average over all that may be true.
Too wide a kernel does far more harm than too narrow a one, so doubt makes the answer milder.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from napari_dprior.estimation import families, point_sources
from napari_dprior.estimation.candidate import PATCHES, Candidates, Source
from napari_dprior.estimation.latent import Prior
from napari_dprior.estimation.optics_prior import OpticsPrior
from napari_dprior.estimation.pyramid import Level
from napari_dprior.estimation.risk import Risk, polar_transfer
from napari_dprior.estimation.witnesses import Witnesses
from napari_dprior.operators import kernels
from napari_dprior.sensor import filters

# How often each source is right, before the image is seen.
PRIOR = {
    Source.NONE: 0.07,
    Source.FOCUS: 0.2,
    Source.DEFOCUS: 0.12,
    Source.ABERRATION: 0.12,
    Source.DISC: 0.08,
    Source.GAUSSIAN: 0.1,
    Source.DRIFT: 0.08,
    Source.FREE: 0.08,
    Source.POINTS: 0.1,
    Source.STREAKS: 0.1,
}
# In nats: what a free shape pays for being free, and for each pixel of its area.
FREE_CHARGE = 2.0
AREA_CHARGE = 0.03
# With less noise than this, a pixel of a free shape is surer, and costs less.
_NOISY = 0.01
# How many times more a decibel of harm counts than a decibel of gain.
HARM = 1.5
# In dB of expected gain: a kernel that trails by this much has 1/e of its chance in a blend.
_BLEND_SLACK = 0.5
# In nats. A family whose grid trails the best candidate by more is not searched further.
_HOPELESS = 12.0
# In nats: no blur's credit for each unit of a sharp logit, and the charge for too broad a kernel.
_SHARP_CREDIT, _BREADTH_CHARGE = 0.3, 4.0
# A lens in focus may look sharp, but a movement does not: nats for each unit of a sharp logit.
_MOTION_CHARGE = 3.0
# Nine in ten kernels of images with a logit near 0 cover fewer pixels than this.
_UNSEEN_AREA = 40.0
# A lens in focus covers this many pixels, over its cut-off squared.
_FOCUS_AREA = 2.8
_NO_LENS_CHARGE = 2.0
# A kernel of less area, and with its energy within this radius, is no more than sampling leaves.
_SHARP_AREA, _SHARP_RADIUS = 3.0, 1.0
_FEW_CLIPPED = 0.01
_ROUGH = (Source.FREE, Source.POINTS, Source.STREAKS)


@dataclass(frozen=True)
class Choice:
    """The best kernel other than no blur, and the case for it."""

    source: Source
    kernel: Tensor
    sharp: float
    """The probability that the image has no blur to speak of."""
    gain: float
    """The decibels that it is expected to win over leaving the image as it is."""
    line: Tensor
    """The likeliest straight drift."""


@dataclass(frozen=True)
class Entry:
    """Candidates, and what the witnesses said of them."""

    candidates: Candidates
    testimony: Tensor

    def scores(self, weights: Tensor) -> Tensor:
        """Return log-probabilities, up to a constant."""
        prior = math.log(PRIOR[self.candidates.source])
        return weights @ self.testimony - self.candidates.charges + prior


def contest(
    level: Level,
    measured: Sequence[Candidates],
    max_size: int,
    score: float,
    prior: Prior,
    lens: OpticsPrior | None,
    check: Callable[[], None],
) -> Choice:
    """Choose among no blur, the families, point sources and the `measured` free forms.

    `score` is the classifier's logit of blur. If the `lens` is known,
    its diffraction is the least blur that there can be.
    """
    judge_weight = min(1.0, prior.weight)
    free = max(measured, key=lambda candidates: candidates.kernels.shape[-1])
    if score < 0:
        level = _without_highlights(level)
    witnesses = Witnesses(level, free.kernels.shape[-1], free.scale, prior)
    entries = gather(witnesses, level, measured, max_size, lens, check)
    for number, entry in enumerate(entries):
        charges = entry.candidates.charges + judge_weight * _objections(entry.candidates, score)
        entries[number] = replace(entry, candidates=replace(entry.candidates, charges=charges))
    risk = Risk(witnesses.observed.values, level.noise, level.colour, free.scale / 2)
    # The spectrum takes a filter for blur, so it cannot overrule the classifier on such an image.
    doubted = level.observed.noise.filtered and judge_weight * score < 0
    return choose(
        entries, witnesses.weights(math.inf) if doubted else _weights(witnesses, entries), risk
    )


def gather(
    witnesses: Witnesses,
    level: Level,
    measured: Sequence[Candidates],
    max_size: int,
    lens: OpticsPrior | None,
    check: Callable[[], None],
) -> list[Entry]:
    """Hear every family's grid and the free shapes, then refine the promising families."""
    free = measured[0]
    device = free.kernels.device

    def heard(candidates: Candidates) -> Entry:
        check()
        rough = candidates.source in _ROUGH
        if lens:
            candidates = replace(candidates, charges=candidates.charges + _unlike(lens, candidates))
        return Entry(candidates, witnesses.testimony(candidates.kernels, rough))

    def members(family: families.Family, parameters: Tensor) -> Entry:
        return heard(family.candidates(parameters, max_size, device))

    none = Candidates(Source.NONE, kernels.identity(1, device)[None], free.kernels.new_zeros(1))
    entries = [heard(none), *map(heard, measured)]
    if (seeds := point_sources.seeds(witnesses.observed, level.noise, max_size)) is not None:
        entries.append(heard(free_shapes(Source.POINTS, seeds, level.noise)))
    starts = [(f, f.grid, heard(families.surveyed(f, max_size, device))) for f in families.FAMILIES]
    starts += [(f, grid, members(f, grid)) for f, grid in families.near(free.kernels[0]).items()]
    entries += [entry for _, _, entry in starts]
    weights = _weights(witnesses, entries)
    lead = max(entry.scores(weights).max() for entry in entries)
    for family in families.FAMILIES:
        grid = torch.cat([grid for f, grid, _ in starts if f is family])
        scores = torch.cat([entry.scores(weights) for f, _, entry in starts if f is family])
        if scores.max() > lead - _HOPELESS:
            best = family.improved(
                grid[int(scores.argmax())],
                lambda trials, family=family: members(family, trials).scores(weights),  # type: ignore[misc]
            )
            entries.append(members(family, best[None]))
    return entries


def choose(entries: list[Entry], weights: Tensor, risk: Risk) -> Choice:
    """Return the kernel of the best expected result; the first entry is no blur."""
    scores = torch.cat([entry.scores(weights) for entry in entries])
    chances = scores.softmax(0)
    spectra = torch.cat([polar_transfer(entry.candidates.kernels) for entry in entries])
    unseen = torch.cat([_is_no_blur(entry.candidates.kernels) for entry in entries])

    def worth_of(used: Tensor) -> Tensor:
        gains = risk.gains(spectra, used)
        return chances @ torch.where(gains < 0, HARM * gains, gains)

    worth = worth_of(spectra)
    winner = 1 + int(worth[1:].argmax())
    everyone = [(e.candidates.source, k) for e in entries for k in e.candidates.kernels]
    (source, kernel), gain = everyone[winner], worth[winner].item()
    if source in PATCHES:
        blend = _blend(entries, scores + worth / _BLEND_SLACK)
        if (blended := worth_of(polar_transfer(blend[None])).item()) > gain:
            kernel, gain = blend, blended
    lines = [n for n, (source, _) in enumerate(everyone) if source is Source.DRIFT]
    line = everyone[lines[int(scores[lines].argmax())]][1]
    sharp = chances[unseen].sum().item()
    return Choice(source, kernel, sharp, gain, line)


def free_shapes(source: Source, shapes: Tensor, noise: float, scale: float = 1.0) -> Candidates:
    """Charge kernels for each pixel that they covered at the `scale` they were found at."""
    rate = AREA_CHARGE * min(1, noise / _NOISY)
    return Candidates(source, shapes, FREE_CHARGE + rate * scale**2 * _areas(shapes), scale)


def _blend(entries: list[Entry], log_shares: Tensor) -> Tensor:
    """Average the patches that a lens may have left, which hedges between near ties."""
    parts = log_shares.split([len(entry.candidates.kernels) for entry in entries])
    patches = [
        (entry.candidates.kernels, part)
        for entry, part in zip(entries, parts, strict=True)
        if entry.candidates.source in PATCHES
    ]
    size = max(shapes.shape[-1] for shapes, _ in patches)
    most = torch.cat([part for _, part in patches]).max()
    sums = [torch.tensordot((part - most).exp(), shapes, 1) for shapes, part in patches]
    return kernels.normalised(torch.stack([kernels.framed(total, size) for total in sums]).sum(0))


def _without_highlights(level: Level) -> Level:
    """Paint over a few clipped lights, whose flat tops the spectrum would take for blur."""
    observed = level.observed
    clipped = observed.saturated
    if not 0 < clipped.mean() < _FEW_CLIPPED:
        return level
    values = filters.filled(observed.values, filters.box_maximum(clipped, 3) == 0)
    return replace(level, observed=replace(observed, values=values))


def _objections(candidates: Candidates, score: float) -> Tensor:
    """Let the classifier speak for less blur. It is never heard for more."""
    if candidates.source is Source.NONE:
        return torch.full_like(candidates.charges, _SHARP_CREDIT * min(0.0, score))
    moved = _MOTION_CHARGE * max(0.0, -score) * (candidates.source in (Source.DRIFT, Source.FREE))
    if candidates.source in _ROUGH:  # Their area is charged for already.
        return torch.full_like(candidates.charges, moved)
    excess = (_areas(candidates.kernels) / _UNSEEN_AREA).log() - max(0.0, score) / 2
    return moved + _BREADTH_CHARGE * excess.clamp(min=0)


def _unlike(lens: OpticsPrior, candidates: Candidates) -> Tensor:
    """Charge a lens for another cut-off, and other kernels for being narrower than any lens."""
    if candidates.cutoffs is not None:
        return lens.penalties(candidates.cutoffs.log()[:, None])
    implied = (_FOCUS_AREA / _areas(candidates.kernels)).log() / 2
    return _NO_LENS_CHARGE + 2 * lens.penalties(implied.clamp(min=lens.mean[0].item())[:, None])


def _is_no_blur(shapes: Tensor) -> Tensor:
    """Tell a dot from any blur, even from the two dots of a doubled image."""
    areas, places = _areas(shapes), kernels.offsets(shapes)
    energy = shapes.square() * areas[:, None, None]
    profiles = torch.stack([energy.sum(1), energy.sum(2)])
    variances = (profiles @ places.square() - (profiles @ places).square()).sum(0)
    return (areas < _SHARP_AREA) & (variances < _SHARP_RADIUS**2)


def _areas(shapes: Tensor) -> Tensor:
    return 1 / shapes.square().sum((1, 2))


def _weights(witnesses: Witnesses, entries: list[Entry]) -> Tensor:
    return witnesses.weights(torch.cat([entry.testimony[1] for entry in entries]).min().item())

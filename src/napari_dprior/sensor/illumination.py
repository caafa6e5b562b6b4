"""How brightly each plane of a stack was lit: lamps flicker, dyes bleach and shutters fail.

A specimen's light changes smoothly from plane to plane, since the PSF smooths it, and differently
from place to place. A change of the illumination is sudden, and scales a plane's whole pattern. All
functions take ``(z, y, x)`` means of small cells, so a stack of any size gets one answer.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
import torch
from numpy.typing import NDArray
from scipy import ndimage

from napari_dprior.array_types import Pixels
from napari_dprior.sensor.observation import Observation

# An unlit plane has under this share of its neighbour's light, and of its neighbour's pattern.
# Beside a longer run of steady planes, the second share is little enough.
_UNLIT, _NEARLY_UNLIT = 0.04, 0.12
# That neighbour has at least this share of the next plane's light, or the specimen is just ending.
_STEADY = 0.6
# With less of the strongest plane's pattern, the specimen has faded.
_FADED = 0.25
# Through a PSF of more ripple, a specimen can end from one plane to the next.
_ABRUPT = 0.6
# A plane with less of the brightest plane's light is too noisy to show its gain.
_FAINT = 0.1
# A plane that was lit less than this would be mostly noise once it is brightened.
_MIN_GAIN = 0.3
# Differences of this order along z hold the flicker, and hardly any of the specimen.
_ORDER, _MIN_PLANES = 6, 12
# In logarithms. Less flicker is harmless, and a greater jump is treated on its own.
_MIN_FLICKER, _MIN_JUMP = 0.003, 0.08
# How much two halves of the field may differ, relative to what they share.
_MAX_DISAGREEMENT = 0.4
# A jump is compared with so many steps around it.
_WINDOW = 5
# The most planes in a row that are taken for one fault of the lamp.
_MAX_RUN = 4
# Flicker keeps this share of its strength from coarser differences to the finest.
_WHITE = 0.8
_ROUGHNESSES = np.geomspace(1e-4, 1, 17)


@dataclass(frozen=True)
class Illumination:
    """The gain of each plane of a whole stack, which is 0 for a plane that was not lit."""

    gains: tuple[float, ...]
    flickers: bool = False
    """Whether the gains undo sudden changes, and not only bleaching."""

    @classmethod
    def measure(cls, light: Pixels, even_bleaching: bool, ripple: float = 0.0) -> "Illumination":
        """Measure cells that hold the light above black, and NaN in the unlit planes.

        A change that the specimen itself can give stays; see `ripple_of_psf`.
        """
        lit = np.isfinite(light).any((1, 2))
        # A cell counts only if every plane has it, or ragged padding would look like flicker.
        light = np.nan_to_num(light) * np.isfinite(light[lit]).all(0)
        totals = light.sum((1, 2))
        typical = np.maximum(totals, ndimage.median_filter(totals, 3, mode="mirror"))
        usable = lit & (totals > 0) & (typical > _FAINT * np.percentile(totals[lit], 90))
        if usable.sum() < 2:
            return cls(tuple(lit.astype(float).tolist()))
        logs = _log_gains(light, usable, ripple)
        flickers = bool(logs.any())
        lit &= logs > np.log(_MIN_GAIN)
        usable &= lit
        if even_bleaching:
            planes, even = np.arange(len(light)), np.log(totals[usable]) - logs[usable]
            logs += planes * np.polyfit(planes[usable], even, 1, w=totals[usable] ** 0.5)[0]
        gains = np.exp(logs)
        # This keeps the sum of the stack.
        gains *= (totals / gains)[usable].sum() / totals[usable].sum()
        return cls(tuple((gains * lit).tolist()), flickers)

    def at(self, first_plane: int, like: torch.Tensor) -> torch.Tensor:
        """Return the gains of a block that starts at a plane, as ``(z, 1, 1)``."""
        return like.new_tensor(self.gains[first_plane : first_plane + len(like)])[:, None, None]

    def evened(self, observed: Observation, first_plane: int) -> Observation:
        """Return a block as if its planes were lit alike, with the unlit ones missing."""
        gains, black = self.at(first_plane, observed.values), observed.noise.black
        if (gains == 1).all():
            return observed
        lit = gains > 0
        values = (observed.values - black).div_(gains.where(lit, 1)).add_(black)
        if observed.floor > -math.inf:
            values.masked_fill_(observed.values <= observed.floor, observed.floor)
        if lit.all() or not lit.any():
            return replace(observed if lit.all() else observed.weighted(gains), values=values)
        unlit = ~lit.flatten().cpu().numpy()
        (nearest,) = ndimage.distance_transform_edt(unlit, None, False, True)
        return replace(observed.weighted(lit.float()), values=values[nearest.tolist()])


def unlit_planes(cells: Pixels, ripple: float = 0.0) -> NDArray[np.bool_]:
    """Find the runs of blank or dark planes, at whose ends the light stops or starts at once."""
    unlit = np.asarray(~np.isfinite(cells).any((1, 2)))
    known = np.flatnonzero(~unlit)
    values = cells[known][:, np.isfinite(cells[known]).all(0)]
    if len(known) < 3 or values.shape[1] < 4:
        return unlit
    values = values / (np.abs(values).max() or 1)  # The squares of extreme units would overflow.
    spreads, count = values.std(1), len(known)
    falls = [n for n in range(1, count) if _is_cliff(values, n, n - 1, n - 2)]
    rises = [n for n in range(1, count) if _is_cliff(values, n - 1, n, n + 1)]
    for start in (0, *falls):
        stop = next((n for n in rises if n > start), count)
        # Noise gives a dark plane some pattern too, but the same amount in each.
        is_even = spreads[start:stop].max() <= 2 * spreads[start if start else stop - 1]
        beside = max((spreads[n] for n in (start - 1, stop) if 0 <= n < count), default=0)
        # Beyond a sparse specimen the light fades by itself, so only a blank end plane is unlit.
        is_faded = (start == 0 or stop == count) and beside < _FADED * spreads.max()
        is_blank = not np.ptp(values[start:stop], axis=1).any()
        if is_even and beside and (is_blank or not (is_faded or ripple > _ABRUPT)):
            unlit[known[start:stop]] = True
    return unlit


def _is_cliff(values: Pixels, dark: int, beside: int, beyond: int) -> bool:
    """Tell whether a plane has no trace of its neighbour, whose own light is not fading."""
    pattern = values[beside] - values[beside].mean()
    if pattern.std() <= 2 * values[dark].std():
        return False
    trace, *further = (
        pattern @ values[n] / (pattern @ pattern)
        for n in (dark, beyond, 2 * beyond - beside)
        if 0 <= n < len(values)
    )
    steady = [_STEADY < share < 1 / _STEADY for share in further]
    most = _NEARLY_UNLIT if steady == [True, True] else _UNLIT
    return bool(
        all(steady[:1]) and abs(trace) < most and values[dark].mean() < values[beside].mean()
    )


def ripple_of_psf(psf: Pixels) -> float:
    """Return how much of a thin layer's light stands out of its neighbours' course, from 0 to 1."""
    totals = psf.reshape(-1, *psf.shape[-3:]).sum((2, 3))
    totals = np.pad(totals / totals.max(1, keepdims=True), [(0, 0), (_ORDER // 2,) * 2])
    finest = np.diff(totals, _ORDER)[:, psf.shape[-3] // 2]
    return float(np.abs(finest).max()) / math.comb(_ORDER, _ORDER // 2)


def _log_gains(light: Pixels, usable: NDArray[np.bool_], ripple: float) -> Pixels:
    """Return the logarithm of each plane's gain, as far as it differs from its neighbours'."""
    totals, *halves = (
        np.log(sums.clip(1e-3 * sums.max())) for sums in (light.sum((1, 2)), *_halves(light))
    )
    runs = np.convolve(usable, np.ones(_ORDER + 1))[_ORDER : len(usable)] > _ORDER
    if runs.sum() < _MIN_PLANES - _ORDER or len(halves) < 4:
        return np.zeros(len(light))
    apart = [(first - second) / 2 for first, second in (halves[:2], halves[2:])]
    scalings, unlikeness = _pattern_steps(light)

    def finest(logs: Pixels) -> Pixels:
        return np.diff(logs, _ORDER)[runs] / math.comb(2 * _ORDER, _ORDER) ** 0.5

    def deviation(logs: Pixels) -> float:
        return 1.48 * float(np.median(np.abs(finest(logs))))

    flicker = deviation(totals)
    is_shared = max(map(deviation, apart)) < _MAX_DISAGREEMENT * flicker
    # White flicker is as strong in differences of a lower order, and a layer is stronger there.
    coarser = np.diff(totals, _ORDER - 2)[1:-1][runs] / math.comb(2 * _ORDER - 4, _ORDER - 2) ** 0.5
    is_white = np.linalg.norm(finest(totals)) > _WHITE * np.linalg.norm(coarser)
    if is_shared and is_white and flicker > max(_MIN_FLICKER, ripple / 2):
        slopes = finest(np.r_[0, scalings.cumsum()]) / (finest(totals) + 1e-12)
        flicker *= bool(_is_about_one(np.median(slopes)))
    else:
        flicker = 0.0

    jumps, unrest = _sudden(np.diff(totals))
    # A specimen that ends, or begins, does so over several planes.
    spread = np.maximum(*(np.pad(jumps, 1)[n:][: len(jumps)] * np.sign(jumps) for n in (0, 2)))
    others = np.max([spread / 2, unrest, *(np.abs(_sudden(np.diff(a))[0]) for a in apart)], 0)
    is_lamp = (
        usable[1:]
        & usable[:-1]
        & (np.abs(jumps) > max(_MIN_JUMP, 6 * flicker))
        & (np.abs(jumps) * _MAX_DISAGREEMENT / 2 > others - 2 * flicker)
        & (-np.expm1(-np.abs(jumps)) > ripple)
        & _is_about_one(_sudden(scalings)[0] / (jumps + 1e-12))
        & (unlikeness < 3 * ndimage.median_filter(unlikeness, _WINDOW, mode="mirror") + 0.02)
    )
    logs = _short_runs(jumps * is_lamp)
    return logs + _rough_part(totals - logs, flicker**2, usable) if flicker else logs


def _short_runs(jumps: Pixels) -> Pixels:
    """Return the level of the few planes between a jump and its return, or an end of the stack.

    A jump that lasts may be the specimen's, and if it were mistaken would spoil many planes.
    """
    logs, places = np.zeros(len(jumps) + 1), np.flatnonzero(jumps).tolist()
    while places:
        first = places.pop(0)
        if (
            places
            and places[0] - first <= _MAX_RUN
            and _is_about_one(-jumps[places[0]] / jumps[first])
        ):
            last = places.pop(0)
            logs[first + 1 : last + 1] = (jumps[first] - jumps[last]) / 2
        elif first < _MAX_RUN:
            logs[: first + 1] -= jumps[first]
        elif len(jumps) - first <= _MAX_RUN:
            logs[first + 1 :] += jumps[first]
    return logs


def _pattern_steps(light: Pixels) -> tuple[Pixels, Pixels]:
    """Return the logarithm by which each plane's pattern exceeds the last's, and how it differs.

    Both patterns are projected on that of the planes around them, whose noise they do not share.
    """
    patterns = (light - light.mean((1, 2), keepdims=True)).reshape(len(light), -1)
    patterns /= np.abs(patterns).max() or 1  # The squares of extreme units would overflow.
    norms = np.linalg.norm(patterns, axis=1) + 1e-30
    directions = patterns / norms[:, None]
    around = np.zeros_like(directions[1:])
    around[1:] += directions[:-2]
    around[:-1] += directions[2:]
    before, after = (
        (planes * around).sum(1).clip(1e-30) for planes in (patterns[:-1], patterns[1:])
    )
    return np.log(after / before), 1 - (directions[1:] * directions[:-1]).sum(1)


def _sudden(steps: Pixels) -> tuple[Pixels, Pixels]:
    """Return how far each step departs from those around it, and how much those differ."""
    windows = np.lib.stride_tricks.sliding_window_view(steps, _WINDOW)
    windows = windows[(np.arange(len(steps)) - _WINDOW // 2).clip(0, len(windows) - 1)]
    usual = np.median(windows, 1)
    return steps - usual, np.median(np.abs(windows - usual[:, None]), 1)


def _is_about_one(ratio: Any) -> Any:
    """Be lenient, since an error in the camera's offset changes a plane's total but no pattern."""
    return (ratio > 0.5) & (ratio < 2.5)


def _halves(light: Pixels) -> list[Pixels]:
    """Return the sums of each plane in two halves of equal light: across, and then down."""
    halves = []
    for lines in (light.sum(1), light.sum(2)):
        enclosed = lines.sum(0).cumsum()
        first = enclosed <= enclosed[-1] / 2
        halves += [lines[:, part].sum(1) for part in (first, ~first)]
    return [half for half in halves if half.max() > 0]


def _rough_part(logs: Pixels, variance: float, usable: NDArray[np.bool_]) -> Pixels:
    """Separate white noise of this variance from a smoothing spline (Wahba 1985).

    The spline is as stiff as is most likely: very stiff in widefield, whose planes all hold about
    the same light, and less so where the microscope sections.
    """
    rows = np.flatnonzero(usable[:-2] & usable[1:-1] & usable[2:])
    shape = len(logs) - 2, len(logs)
    curvatures = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=shape).tocsr()[
        rows
    ]
    bends, noise = curvatures @ logs, variance * curvatures @ curvatures.T
    bands = np.array([np.pad(noise.diagonal(n), (0, n)) for n in range(3)])

    def fitted(roughness: float) -> tuple[float, Pixels]:
        factor = scipy.linalg.cholesky_banded(bands + np.c_[[roughness**2, 0, 0]], lower=True)
        weights = scipy.linalg.cho_solve_banded((factor, True), bends)
        return bends @ weights + 2 * np.log(factor[0]).sum(), weights

    _, weights = min(map(fitted, _ROUGHNESSES), key=lambda fit: fit[0])
    return np.asarray(variance * (curvatures.T @ weights))

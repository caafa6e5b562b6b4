"""How brightly each plane of a stack was lit: lamps flicker, dyes bleach and shutters fail.

A specimen's light changes smoothly from plane to plane, since the PSF smooths it, and differently
from place to place. A change of the illumination is sudden, and the same across the field. All
functions take ``(z, y, x)`` means of small cells, so a stack of any size gets one answer.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import linalg, ndimage

from napari_dprior.array_types import Pixels
from napari_dprior.sensor.observation import Observation

# An unlit plane has under this share of its neighbour's light, and of its neighbour's pattern.
_UNLIT = 0.04
# That neighbour has at least this share of the next plane's light, or the specimen is just ending.
_STEADY = 0.6
# A plane with less of the brightest plane's light is too noisy to show its gain.
_FAINT = 0.1
# A plane that was lit less than this would be mostly noise once it is brightened.
_LEAST_GAIN = 0.3
# Differences of this order along z hold the flicker, and hardly any of the specimen.
_ORDER, _LEAST_PLANES = 6, 12
# In logarithms. Less flicker is harmless, and a greater lone jump is treated on its own.
_LEAST_FLICKER, _LEAST_JUMP = 0.003, 0.08
# How much two halves of the field may differ, relative to what they share.
_MOST_DISAGREEMENT = 0.4
_ROUGHNESSES = np.geomspace(1e-4, 1, 17)


@dataclass(frozen=True)
class Illumination:
    """The gain of each plane of a whole stack, which is 0 for a plane that was not lit."""

    gains: tuple[float, ...]

    @classmethod
    def measure(cls, light: Pixels, even_bleaching: bool) -> "Illumination":
        """Measure cells that hold the light above black, and NaN in the unlit planes."""
        lit = np.isfinite(light).any((1, 2))
        # A cell counts only if every plane has it, or ragged padding would look like flicker.
        light = np.nan_to_num(light) * np.isfinite(light[lit]).all(0)
        totals = light.sum((1, 2))
        typical = np.maximum(totals, ndimage.median_filter(totals, 3, mode="mirror"))
        usable = lit & (totals > 0) & (typical > _FAINT * np.percentile(totals[lit], 90))
        if usable.sum() < 2:
            return cls(tuple(lit.astype(float).tolist()))
        logs = _flicker(light, usable)
        lit &= logs > np.log(_LEAST_GAIN)
        usable &= lit
        if even_bleaching:
            planes, even = np.arange(len(light)), np.log(totals[usable]) - logs[usable]
            logs += planes * np.polyfit(planes[usable], even, 1, w=totals[usable] ** 0.5)[0]
        gains = np.exp(logs)
        # This keeps the sum of the stack.
        gains *= (totals / gains)[usable].sum() / totals[usable].sum()
        return cls(tuple((gains * lit).tolist()))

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
        if lit.all() or not lit.any():
            return replace(observed if lit.all() else observed.weighted(gains), values=values)
        planes = lit.flatten().nonzero()[:, 0]
        nearest = (torch.arange(len(lit), device=lit.device)[:, None] - planes).abs().argmin(1)
        return replace(observed.weighted(lit.float()), values=values[planes[nearest]])


def unlit_planes(cells: Pixels) -> NDArray[np.bool_]:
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
        if is_even and stop - start < count:
            unlit[known[start:stop]] = True
    return unlit


def _is_cliff(values: Pixels, dark: int, beside: int, beyond: int) -> bool:
    """Tell whether a plane has no trace of its neighbour, whose own light is not fading."""
    pattern = values[beside] - values[beside].mean()
    if pattern.std() <= 2 * values[dark].std():
        return False
    traces = {
        n: pattern @ values[n] / (pattern @ pattern) for n in (dark, beyond) if 0 <= n < len(values)
    }
    steady = beyond not in traces or _STEADY < traces[beyond] < 1 / _STEADY
    return bool(
        steady and abs(traces[dark]) < _UNLIT and values[dark].mean() < values[beside].mean()
    )


def _flicker(light: Pixels, usable: NDArray[np.bool_]) -> Pixels:
    """Return the logarithm of each plane's gain, as far as it differs from its neighbours'."""
    totals, *halves = (
        np.log(sums.clip(1e-3 * sums.max())) for sums in (light.sum((1, 2)), *_halves(light))
    )
    differences = _differences(usable, _ORDER)
    if len(differences) < _LEAST_PLANES - _ORDER or len(halves) < 4:
        return np.zeros(len(light))

    def deviation(logs: Pixels) -> float:
        return 1.48 * float(np.median(np.abs(differences @ logs)) / np.linalg.norm(differences[0]))

    disagreements = [(first - second) / 2 for first, second in (halves[:2], halves[2:])]
    flicker = deviation(totals)
    is_shared = max(map(deviation, disagreements)) < _MOST_DISAGREEMENT * flicker
    flicker = flicker if is_shared and flicker > _LEAST_FLICKER else 0.0
    curvatures = _differences(usable, 2)
    variances = flicker**2 + _jumps(totals, disagreements, curvatures, flicker) ** 2
    return _rough_part(totals, variances * usable, curvatures) if variances.any() else variances


def _halves(light: Pixels) -> list[Pixels]:
    """Return the sums of each plane in two halves of equal light: across, and then down."""
    halves = []
    for lines in (light.sum(1), light.sum(2)):
        enclosed = lines.sum(0).cumsum()
        first = enclosed <= enclosed[-1] / 2
        halves += [lines[:, part].sum(1) for part in (first, ~first)]
    return [half for half in halves if half.max() > 0]


def _differences(usable: NDArray[np.bool_], order: int) -> Pixels:
    """Return the matrix of differences along z, without those that involve an unusable plane."""
    rows = np.diff(np.eye(len(usable)), order, axis=0)
    return rows[~rows[:, ~usable].any(1)]


def _jumps(logs: Pixels, disagreements: list[Pixels], curvatures: Pixels, flicker: float) -> Pixels:
    """Return by how much lone planes stand out of an even course, alike in the whole field."""
    jumps, bends = np.zeros(len(logs)), curvatures @ logs
    for plane, column in enumerate(curvatures.T):
        near = curvatures[:, max(0, plane - 2) : plane + 3].any(1)
        if not column.any():
            continue
        jump, *apart = (
            column @ curvatures @ one / (column @ column) for one in (logs, *disagreements)
        )
        # A second difference has 2.4 times the flicker, and may be twice as large by chance.
        rest = np.abs(bends - jump * column)[near].max() - 5 * flicker
        if abs(jump) > max(
            _LEAST_JUMP, 4 * flicker, max(rest, *np.abs(apart)) / (_MOST_DISAGREEMENT / 2)
        ):
            jumps[plane] = jump
    return jumps


def _rough_part(logs: Pixels, variances: Pixels, curvatures: Pixels) -> Pixels:
    """Separate white noise of these variances from a smoothing spline (Wahba 1985).

    The spline is as stiff as is most likely: very stiff in widefield, whose planes all hold about
    the same light, and less so where the microscope sections.
    """
    bends, noise = curvatures @ logs, (curvatures * variances) @ curvatures.T
    strengths, directions = linalg.eigh(noise)
    parts, expected = directions.T @ bends, strengths + _ROUGHNESSES[:, None] ** 2
    best = (parts**2 / expected + np.log(expected)).sum(1).argmin()
    return np.asarray(variances * (curvatures.T @ directions @ (parts / expected[best])))

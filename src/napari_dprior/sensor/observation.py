"""A blurred image, with what is known about each of its values."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.operators.fourier import Shape, fast_size, shape_of
from napari_dprior.sensor.noise import NOISE_FLOOR, Noise

# This gives the mean of the lower half of a normal distribution, 0.8 deviations.
_CENSORED = 0.87


@dataclass(frozen=True)
class Observation:
    """Data for the model ``values = blur(sharp) + background + noise``, at about unit contrast.

    Planes are ``(batch, 1, y, x)`` and volumes ``(z, y, x)``. The masks have the same shape, and
    may hold weights between 0 and 1.
    """

    values: Tensor
    """Where nothing was measured, they are only a smooth guess."""
    unsaturated: Tensor
    """1 where a value was measured in full. A saturated value is only a lower bound."""
    measured: Tensor
    """1 where a value was measured, and 0 where it is missing or an outlier."""
    noise: Noise = field(default_factory=Noise)
    background: float = 0.0
    """An even level, such as the camera's offset, that is not part of the sharp image."""
    floor: float = -math.inf
    """A value that was cut off here is only an upper bound."""

    @classmethod
    def complete(cls, values: Tensor, noise: Noise | None = None) -> "Observation":
        """Return an observation with no missing or saturated values."""
        known = torch.ones_like(values)
        return cls(values, known, known, noise or Noise())

    @property
    def shape(self) -> Shape:
        """The height and the width."""
        return shape_of(self.values)

    @property
    def saturated(self) -> Tensor:
        return self.measured - self.unsaturated

    def residual(self, expected: Tensor, out: Tensor | None = None) -> Tensor:
        """Return ``values - expected``, or 0 where the data does not contradict `expected`."""
        misfit = torch.sub(self.values, expected, out=out)
        if self.floor > -math.inf:
            # About the mean of the noise under the floor, as in censored regression (Tobin 1958).
            sharpness = _CENSORED / max(self.noise.base**0.5, NOISE_FLOOR)
            below = -functional.softplus(-misfit, sharpness)
            misfit = torch.where(self.values <= self.floor, below, misfit)
        if self.unsaturated is self.measured:
            return misfit.mul_(self.measured)
        excess, shortfall = misfit.clamp(max=0), misfit.clamp(min=0)
        return torch.addcmul(shortfall.mul_(self.measured), excess, self.unsaturated, out=out)

    def with_values(self, values: Tensor, unsaturated: Tensor, measured: Tensor) -> "Observation":
        """Return a part of the observation, given those of its values and its masks."""
        unsaturated = measured if self.unsaturated is self.measured else unsaturated
        return replace(self, values=values, unsaturated=unsaturated, measured=measured)

    def weighted(self, weights: Tensor) -> "Observation":
        """Count each value's misfit by a weight from 0 to 1."""
        return self._with_masks(self.values, lambda mask: mask * weights)

    def scaled(self, gain: float) -> "Observation":
        """Return the same observation at another contrast."""
        return replace(
            self,
            values=gain * self.values,
            noise=self.noise.scaled(gain),
            background=gain * self.background,
            floor=float(self.values.new_tensor(self.floor) * gain),
        )

    def cropped(self, crop: Callable[[Tensor], Tensor]) -> "Observation":
        """Cut the values and the masks alike."""
        return self._with_masks(crop(self.values), crop)

    def periodic(self, kernel_size: int) -> "Observation":
        """Extend the bottom and right with missing pixels, so that no blur wraps around."""
        down, across = (fast_size(side + kernel_size + 3) - side for side in self.shape)
        values = self.values
        for axis, count in ((-2, down), (-1, across)):
            # The ramp starts flat, since the nearest pixels are blurred into the image.
            ramp = torch.linspace(-0.5, 1.5, count, device=values.device).clamp(0, 1)
            ends = values.narrow(axis, -1, 1), values.narrow(axis, 0, 1)
            bridge = torch.lerp(*ends, ramp[:, None] if axis == -2 else ramp)
            values = torch.cat([values, bridge], axis)
        return self._with_masks(values, lambda mask: functional.pad(mask, (0, across, 0, down)))

    def _with_masks(self, values: Tensor, change: Callable[[Tensor], Tensor]) -> "Observation":
        """Without saturation the two masks stay one tensor, which saves memory and time."""
        measured = change(self.measured)
        unsaturated = measured if self.unsaturated is self.measured else change(self.unsaturated)
        return replace(self, values=values, unsaturated=unsaturated, measured=measured)

"""One look of the estimator network at blurred planes: its inputs, and its answer.

Training and use share every line here, so the weights depend on all of these constants.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.networks.estimator import OPINIONS, RINGS, Estimator, polar_means
from napari_dprior.networks.execution import half_precision
from napari_dprior.operators.fourier import (
    Shape,
    around_origin,
    fast_size,
    irfft,
    laplacian,
    power,
    rfft,
    transfer,
)
from napari_dprior.operators.kernels import framed, offsets
from napari_dprior.operators.planes import UniformBlur
from napari_dprior.sensor.observation import Observation

_BLOCK = 64
_RIDGES = (0.02, 0.3)
# More pixels than in training count as that many.
_MAX_PIXELS = 300**2


class Opinion(NamedTuple):
    """What the network makes of the blur and of its own answer, a row for each."""

    kinds: Tensor
    """Logits of the `KINDS` of the true blur."""
    haze: Tensor
    """Logits of the light's shares in focus and at each of the `HAZE_WIDTHS`, if there is haze."""
    gain: Tensor
    """The decibels that a restoration with the cautious kernel wins over one with none."""
    harm: Tensor
    """The log-odds that it loses more than half a decibel."""
    regret: Tensor
    """The logarithm of 1 plus the decibels that it loses to one with the true kernel."""
    kernel_error: Tensor
    """The logarithm of the likeliest kernel's squared error, as a share of its energy."""
    given_error: Tensor
    """The same for the kernel that it was given."""
    image: Tensor
    """The `View.settings` and the radial spectrum, which the gain predictor needs too."""


class Answer(NamedTuple):
    """What one look found, with a row for each group of planes."""

    likeliest: Tensor
    """The kernel to go on from."""
    cautious: Tensor
    """The kernel to restore with, which is narrower if in doubt."""
    opinion: Opinion
    latent: Tensor
    smooth: Tensor
    """The nearest kernel of a few rings and angular waves."""


@dataclass(frozen=True)
class View:
    """Planes of about unit contrast, with what does not depend on a kernel.

    Successive planes form equal groups, each of which shares a blur.
    """

    observed: Observation
    black: Tensor
    gain: Tensor
    """For each plane, the offset and the factor that the latent step expects."""
    noise: Tensor
    """For each plane, the finest detail's variance over that of the whole."""
    spectrum: Tensor
    """For each group, the logarithm of the edges' power."""
    settings: Tensor
    rings: Tensor

    @classmethod
    def of(cls, observed: Observation, groups: int, level: int, optics: Tensor) -> "View":
        """Describe planes that were halved `level` times.

        `optics` is 1 and the logarithm of the lens's cut-off in cycles a pixel at level 0, or two
        zeros if that is not known.
        """
        values = observed.values
        squares = (values - values.mean((2, 3), True)).square()
        variance = squares.mean((2, 3), True) + 1e-10
        # The fourth moment keeps a few spots on an empty field within the network's range.
        peaks = (squares.square().mean((2, 3), True) + 1e-20) ** 0.25
        edges = _edge_power(values) / variance + 1e-7
        finest = edges[..., 24:41, 24:].mean((2, 3), True) / 7.5
        spectrum = _mean_by_group(edges, groups).log()
        half = functional.pad(spectrum, (0, 0, 0, 1), mode="circular").roll(_BLOCK // 2 + 1, 2)
        whole = torch.cat([half[..., 1:].flip(2, 3), half], 3)[..., 1:-1, 1:-1]
        cepstrum = around_origin(irfft(spectrum, (_BLOCK, _BLOCK)), _BLOCK // 2 - 1)
        rings = polar_means(torch.cat([whole / 3 + 1, (10 * cepstrum).asinh()], 1))
        traits = [finest.log() / 3 + 2, (peaks.square() / variance).log() * 1.5 - 1]
        traits.append((30 * observed.saturated.mean((2, 3), True)).asinh())
        count = min(values.numel() // groups, _MAX_PIXELS)
        known, cutoff = optics.expand(groups, 2).unbind(1)
        common = [known * 0 + n for n in (math.log(count) - 9.5, level == 0, level == 1)]
        lens = [known, known * (cutoff + level * math.log(2) + 1) * 2]
        own = _mean_by_group(torch.cat(traits, 1).flatten(1), groups)
        settings = torch.cat([own, torch.stack([*common, *lens], 1)], 1)
        black = functional.avg_pool2d(values, 4).amin((2, 3), True)
        return cls(observed, black, 0.35 / peaks, finest, spectrum, settings, rings)


def first_look(network: Estimator, view: View, size: int) -> tuple[Tensor, Tensor]:
    """Return kernels of this `size` from the planes as they are, and the classifier's features."""
    with half_precision(view.gain.device):
        features = network.classifier.features(view.observed.values)
        return network.first_kernel(features, view.settings, view.rings, size), features


def look_again(network: Estimator, view: View, kernel: Tensor) -> Answer:
    """Restore the planes with ``(groups, 1, n, n)`` kernels, and correct those by the result."""
    groups, size, (height, width) = len(kernel), kernel.shape[-1], view.observed.shape
    each, inside = len(view.gain) // groups, (..., slice(height), slice(width))
    observed = view.observed.periodic(size)
    blur = UniformBlur(_for_planes(transfer(kernel, observed.shape), each), observed.shape)
    gentle, middling, bold = wiener_filters(observed, blur, view.noise, size).split(1, 1)
    # Differences are taken here, since half precision would round them away.
    images = [8 * _edges(observed.values), 4 * _edges(middling), middling - view.black]
    images += [8 * (middling - gentle), 4 * (bold - middling)]
    inputs = torch.cat([torch.cat(images, 1)[inside] * view.gain, view.observed.saturated], 1)
    passband = torch.stack([blur.power.mean((1, 2, 3)), blur.power.sqrt().mean((1, 2, 3))], 1)
    settings = torch.cat([_for_planes(view.settings, each), passband.log() / 1.5 + 1.7], 1)
    with half_precision(kernel.device):
        changes, weights, pooled = network.latent_step(inputs, settings, groups)
    margin = 0, observed.shape[1] - width, 0, observed.shape[0] - height
    latents = middling + functional.pad(changes / (3 * view.gain), margin)
    weights = functional.pad(weights, margin) * observed.measured
    energy, pull = _normal_equations(observed, blur, latents, weights, view.gain, kernel)
    grid = (energy.shape[-2],) * 2
    stiffness = torch.cat([energy + r * energy.mean((2, 3), True) + 1e-6 for r in _RIDGES], 1)

    def least_squares(guess: Tensor) -> Tensor:
        left = pull if guess is kernel else pull - energy * transfer(guess - kernel, grid)
        return around_origin(irfft(torch.cat([left, left], 1) / stiffness, grid), size // 2)

    likeliest, cautious, smooth, opinions = network.next_kernel(
        kernel,
        _spectral_hints(view.spectrum, kernel),
        least_squares,
        (pooled, view.settings, view.rings),
        half_precision(kernel.device),
    )
    image = torch.cat([view.settings, view.rings[:, :RINGS]], 1)
    opinion = Opinion._make([*opinions.split(OPINIONS, 1), image])
    return Answer(likeliest, cautious, opinion, latents[:, :1][inside], smooth)


def halved(planes: Tensor) -> Tensor:
    """Return planes at the next level of the pyramid."""
    for axis in (2, 3):
        length = planes.shape[axis] // 2 * 2
        ends = planes.narrow(axis, 0, 1), planes.narrow(axis, length - 1, 1)
        padded = torch.cat([ends[0], planes.narrow(axis, 0, length), ends[1]], axis)
        a, b, c, d = padded.unfold(axis, 4, 2).unbind(-1)
        planes = (a + d + 3 * (b + c)) / 8
    return planes


def coarser(observed: Observation) -> Observation:
    """Return an observation at the next level."""
    unsaturated, measured = (halved(m) > 0.8 for m in (observed.unsaturated, observed.measured))
    return Observation(halved(observed.values), unsaturated.float(), measured.float())


def rescaled(kernel: Tensor, factor: float, size: int) -> Tensor:
    """Magnify ``(count, 1, n, n)`` kernels into a frame, near whose middle their mass then lies."""
    places = offsets(kernel)
    wanted = (torch.arange(size, device=kernel.device) - size // 2) / factor
    down, across = (
        (wanted + (kernel.sum(axis) * places).sum(-1, True).round())[..., None] - places
        for axis in (3, 2)
    )
    kernel = (1 - down.abs()).clamp(min=0) @ kernel @ (1 - across.abs()).clamp(min=0).mT + 1e-12
    return kernel / kernel.sum((2, 3), True)


def _for_planes(by_group: Tensor, each: int) -> Tensor:
    return by_group[:, None].expand(-1, each, *by_group.shape[1:]).flatten(0, 1)


def _mean_by_group(by_plane: Tensor, groups: int) -> Tensor:
    return by_plane.unflatten(0, (groups, -1)).mean(1)


def _edges(planes: Tensor) -> Tensor:
    return torch.cat([planes.roll(-1, axis) - planes for axis in (2, 3)], 1)


def _edge_power(planes: Tensor) -> Tensor:
    """Return the gradients' power spectrum, as a mean over windowed blocks (Welch 1967)."""
    blocks, window = _edges(planes)[..., :-1, :-1], []
    for axis in (2, 3):
        side = min(_BLOCK, length := blocks.shape[axis])
        step = (length - side) // max(1, math.ceil((length - side) / 40))
        blocks = blocks.unfold(axis, side, max(1, step))
        window.append(torch.hann_window(side + 2, False, device=planes.device)[1:-1])
    taper = window[0].outer(window[1])
    spectra = torch.fft.rfft2(blocks * (taper / taper.norm()), (_BLOCK, _BLOCK))
    return power(spectra).mean((2, 3)).sum(1, True)


def wiener_filters(observed: Observation, blur: UniformBlur, noise: Tensor, size: int) -> Tensor:
    """Return a gentle, a middling and a bold restoration of each plane."""
    damping = (1e-3 + 4 * noise) * laplacian(observed.shape, noise.device) + 1e-9
    filled, kept = observed.values, blur.power / (blur.power + 4 * damping)
    # The unknown pixels are guessed first, so that they do not ring.
    for _ in range(2 + size // 16):
        expected = irfft(rfft(filled) * kept, observed.shape)
        filled = torch.lerp(filled, expected + observed.residual(expected), 1.7)
    return blur.correction(filled, torch.cat([8 * damping, damping, damping / 6], 1))


def _normal_equations(
    observed: Observation,
    blur: UniformBlur,
    latents: Tensor,
    weights: Tensor,
    gain: Tensor,
    kernel: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return, for each group and latent image, the spectra ``A`` and ``b`` of ``A change = b``."""
    shape: Shape = observed.shape
    residual = observed.residual(irfft(rfft(latents) * blur.otf, shape))
    edges, slopes = (_edges(image * gain) for image in (latents, residual))
    edges = rfft(edges * weights.repeat(1, 2, 1, 1))
    products = torch.stack([edges, rfft(slopes)], 1) * edges.conj()[:, None]
    products = _mean_by_group(products.unflatten(2, (2, -1)).sum(2), len(kernel))
    # Only the lags that a kernel spans are kept, which averages out the noise of the spectra.
    size = kernel.shape[-1]
    energy, pull = around_origin(irfft(products, shape), size - 1).unbind(1)
    grid, taper = (fast_size(2 * size),) * 2, 1 - offsets(energy).abs() / size
    flat = (2 * taper).clamp(max=1)
    energy = transfer(energy * taper.outer(taper), grid).real.clamp(min=0)
    return energy, transfer(pull * flat.outer(flat), grid)


def _spectral_hints(spectrum: Tensor, kernel: Tensor) -> Tensor:
    """Return the change that the spectrum's ripples ask of each kernel, and their cepstrum."""
    size, block = kernel.shape[-1], (_BLOCK, _BLOCK)
    grid = (_BLOCK * (1 + size // _BLOCK),) * 2
    otf = transfer(kernel, grid)

    def ripples(logs: Tensor, shape: Shape) -> Tensor:
        lags = around_origin(irfft(logs, shape), _BLOCK // 2 - 1)
        near = (-offsets(lags).square() / 4).exp()
        return lags * (1 - near.outer(near))

    seen = ripples(spectrum, block)
    unexplained = seen - ripples((power(otf) + 3e-3).log(), grid)
    change = around_origin(irfft(otf * transfer(unexplained, grid).real, grid), size // 2)
    return torch.cat([change, 5 * framed(seen, size)], 1)

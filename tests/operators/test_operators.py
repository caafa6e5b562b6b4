import numpy as np
import pytest
import scenes
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation

from napari_dprior.estimation.li2018 import kernel_step, latent_step, normal_equations
from napari_dprior.operators import fourier, kernels
from napari_dprior.operators.fourier import gradient, gradient_adjoint
from napari_dprior.operators.planes import UniformModel
from napari_dprior.operators.shake import Camera, ShakeModel
from napari_dprior.restoration.stages import first_guess
from napari_dprior.sensor import filters
from napari_dprior.sensor.observation import Observation

SHAPES = [(64, 72), (61, 75)]


def noise(shape, seed=0):
    return torch.rand((2, 1, *shape), generator=torch.Generator().manual_seed(seed))


def assert_same(first, second):
    torch.testing.assert_close(first, second, atol=1e-3, rtol=1e-4)


def rolling(shape, focal_length=300.0):
    lattice = torch.zeros(17, 17, 17)
    for step in range(-3, 4):
        lattice[8 + step, 8 + step // 2, 8 - step] = 4 + step
    return ShakeModel(lattice, Camera(shape, focal_length), 17)


@pytest.mark.parametrize("shape", SHAPES)
def test_uniform_blur_is_convolution(shape):
    image, kernel = noise(shape), scenes.shake()
    blurred = UniformModel(torch.from_numpy(kernel)).operator(shape).forward(image)
    expected = ndimage.convolve(image[1, 0].numpy(), kernel, mode="wrap")
    np.testing.assert_allclose(blurred[1, 0], expected, atol=1e-5)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("uniform", [True, False])
def test_adjoint(shape, uniform):
    inner = (shape[0] - 20, shape[1] - 20)
    model = UniformModel(torch.from_numpy(scenes.shake())) if uniform else rolling(inner)
    blur, x, y = model.operator(shape), noise(shape) - 0.5, noise(shape, 1) - 0.5
    assert_same((blur.forward(x) * y).sum(), (x * blur.adjoint(y)).sum())
    torch.testing.assert_close(blur.merge(blur.split(x)), x)


def test_tiles_in_batches_give_what_they_give_all_at_once(monkeypatch):
    model, values = rolling((84, 90)), filters.box_mean(noise((108, 120)), 2)
    observed = Observation(values, torch.ones_like(values), torch.ones_like(values))

    def one_iteration(pixels_at_once):
        monkeypatch.setattr(fourier, "_CACHED_PIXELS", pixels_at_once)
        blur = model.operator(observed.shape)
        latent = latent_step(observed, blur, first_guess(observed, blur), 1e-3, bool)
        energy, target = normal_equations(observed, blur, latent, observed.unsaturated)
        return latent, blur.adjoint(latent), kernel_step(model, energy, target, blur.tile_shape)

    torch.testing.assert_close(one_iteration(10_000), one_iteration(10**9), atol=1e-4, rtol=0)


def test_gradient_and_pose_maps_have_their_adjoints():
    x, field = noise((9, 12)), torch.stack([noise((9, 12), 1), noise((9, 12), 2)])
    assert_same((gradient(x) * field).sum(), (x * gradient_adjoint(field)).sum())
    model = rolling((84, 90))
    weights, local = noise(model.weights.shape)[0, 0], noise((49, 17, 17))[0, 0]
    assert_same((model.spread(weights) * local).sum(), weights @ model.gather(local))


def test_pure_translation_equals_the_uniform_operator():
    kernel, image = torch.from_numpy(scenes.shake()), noise((120, 128))
    shake = ShakeModel.from_kernel(kernel, Camera((96, 100), 1e6), len(kernel) + 2)
    expected = UniformModel(kernel).operator((120, 128)).forward(image)
    torch.testing.assert_close(
        shake.operator((120, 128)).forward(image), expected, atol=1e-3, rtol=0
    )


def test_filter_flow_agrees_with_warping_by_each_homography():
    sharp, focal = scenes.photograph(300), 300.0
    model = rolling(sharp.shape, focal)
    points = np.vstack([np.indices(sharp.shape).reshape(2, -1) - 149.5, np.full(sharp.size, focal)])
    exact = np.zeros(sharp.size)
    for (roll, down, across), weight in zip(
        model.poses.numpy(), model.weights.numpy(), strict=True
    ):
        if weight > 1e-6:
            rays = (
                Rotation.from_rotvec([-across / focal, down / focal, roll]).as_matrix().T @ points
            )
            exact += weight * ndimage.map_coordinates(
                sharp, rays[:2] / rays[2] * focal + 149.5, order=1
            )
    observed = torch.from_numpy(np.pad(sharp, (0, 20))).float()[None, None]
    fast = model.operator((320, 320)).forward(observed)[0, 0, :300, :300].numpy()
    middle = ndimage.convolve(sharp, model.grid().mean((0, 1)).numpy())
    agreement = scenes.psnr(fast, exact.reshape(sharp.shape), align=False)
    assert agreement > 40
    assert agreement > scenes.psnr(middle, exact.reshape(sharp.shape), align=False) + 6


def test_windows_leave_no_seams_on_a_flat_image():
    flat = rolling((300, 300)).operator((320, 320)).forward(torch.ones(1, 1, 320, 320))
    assert (flat[..., 10:290, 10:290] - 1).abs().max() < 0.03


def test_centred_kernel_keeps_its_shape():
    kernel = kernels.framed(torch.from_numpy(scenes.shake()), 25).roll(2, 0)
    kernel = 0.6 * kernel + 0.4 * kernel.roll(1, 1)
    centred = kernels.centred(kernel)
    assert kernels.centroid(centred).abs().max() < 0.01
    torch.testing.assert_close(
        kernels.covariance(centred), kernels.covariance(kernel), atol=0.4, rtol=0
    )


def test_centring_does_not_soften_a_thin_trail():
    trail = np.zeros((21, 21), np.float32)
    trail[6:15, 10], trail[14, 10:15] = 1, 1
    kernel = kernels.normalised(torch.tensor(ndimage.gaussian_filter(trail, 0.5, truncate=2)))

    def variance(kernel):
        places = np.indices(kernel.shape).reshape(2, -1)
        return np.trace(np.cov(places, aweights=kernel.numpy().ravel(), ddof=0))

    # Linear interpolation alone would add up to a quarter of a square pixel along each axis.
    assert (kernels.centroid(kernel) % 1 - 0.5).abs().max() < 0.3
    assert variance(kernels.centred(kernel)) - variance(kernel) < 0.2


@pytest.mark.parametrize("shape", [(5, 5), (4, 4), (3, 6)])
def test_a_kernel_of_any_shape_is_normalised_even_if_empty(shape):
    for kernel in (torch.ones(shape), torch.zeros(shape)):
        normalised = kernels.normalised(kernel)
        assert normalised.shape == shape
        assert normalised.sum() == pytest.approx(1)


def test_median_matches_scipy():
    image = noise((12, 13))
    expected = ndimage.median_filter(image[0, 0].numpy(), 3, mode="mirror")
    np.testing.assert_array_equal(filters.median(image)[0, 0], expected)

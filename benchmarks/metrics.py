"""Measures of quality that forgive the shift which a blind result may have."""

import itertools

import numpy as np
from cases import Case
from scipy import ndimage, signal
from skimage.feature import match_template

CAP_DB = 50.0


def grey(image: np.ndarray) -> np.ndarray:
    """Return the luma of RGB, or the image itself."""
    return np.float64(image) @ [0.299, 0.587, 0.114] if image.ndim == 3 else np.float64(image)


def psnr(image: np.ndarray, case: Case) -> float:
    """Return the grey PSNR inside a border of half the kernel, at the best quarter-pixel shift."""
    border = case.kernel_size // 2 + 2
    truth, image = grey(case.sharp)[border:-border, border:-border], grey(image)
    match = match_template(image[2:-2, 2:-2], truth)
    top, left = np.unravel_index(match.argmax(), match.shape)
    height, width = truth.shape
    # Every interpolated shift is a mix of nine whole ones, so their products give each error.
    views = [
        image[top + r :, left + c :][:height, :width]
        for r, c in itertools.product((1, 2, 3), repeat=2)
    ]
    vectors = np.reshape([*views, truth], (10, -1))
    products = np.cov(vectors, bias=True) if case.fit_gain else vectors @ vectors.T / truth.size
    steps = np.maximum(0, 1 - np.abs(np.arange(-0.75, 1, 0.25)[:, None] - [-1, 0, 1]))
    mixes = np.kron(steps, steps)
    own, cross = ((mixes @ products[:9, :9]) * mixes).sum(1), mixes @ products[:9, 9]
    errors = products[9, 9] + (-(cross**2) / own if case.fit_gain else own - 2 * cross)
    return min(CAP_DB, -10 * np.log10(max(errors.min() / case.peak**2, 1e-12)))


def kernel_similarity(kernel: np.ndarray, true: np.ndarray, scale: float = 1) -> float:
    """Return the peak normalised correlation (Hu and Yang 2012) of a kernel found at `scale`."""
    kernel = ndimage.zoom(
        np.pad(kernel, 1), 1 / scale, order=1, grid_mode=True, mode="grid-constant"
    )
    return float(
        signal.correlate(kernel, true).max() / np.linalg.norm(kernel) / np.linalg.norm(true)
    )

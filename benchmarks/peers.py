"""Other programs' 3D deconvolution on the CPU: ``pip install RedLionfish ci-deconvolve cubic``."""

import numpy as np


def redlionfish(stack: np.ndarray, psf: np.ndarray, iterations: int = 100) -> np.ndarray:
    """Run plain Richardson-Lucy."""
    from RedLionfishDeconv import doRLDeconvolutionFromNpArrays

    return doRLDeconvolutionFromNpArrays(*_prepared(stack, psf), niter=iterations, method="cpu")


def ci_deconvolve(stack: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """Run accelerated Richardson-Lucy with its defaults, which stop it by itself."""
    from core.deconvolve_ci import ci_rl_deconvolve

    return ci_rl_deconvolve(*_prepared(stack, psf), device="cpu")["result"]


def wiener_butterworth(stack: np.ndarray, psf: np.ndarray, iterations: int = 2) -> np.ndarray:
    """Run cubic's Richardson-Lucy with the unmatched back-projector of Guo et al. (2020)."""
    from cubic.preprocessing import create_backprojector, richardson_lucy_xp

    stack, psf = _prepared(stack, psf)
    cuts = [max(0, side - most + 1) // 2 for side, most in zip(psf.shape, stack.shape, strict=True)]
    psf = psf[tuple(slice(cut, side - cut) for cut, side in zip(cuts, psf.shape, strict=True))]
    # The convolution is periodic, so the stack is mirrored beyond its ends.
    padded = np.pad(stack, 8, "reflect")
    back = create_backprojector(psf / psf.sum(), alpha=0.05, beta=1, n=10)
    return richardson_lucy_xp(padded, psf, iterations, backprojector=back)[8:-8, 8:-8, 8:-8]


def _prepared(stack: np.ndarray, psf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Remove the camera's offset and a raw bead's background, as their users would."""
    stack, psf = np.float32(stack), np.float32(psf)
    psf = (psf - np.median(psf)).clip(0)
    return (stack - np.percentile(stack, 0.1)).clip(0).astype(np.float32), psf / psf.sum()

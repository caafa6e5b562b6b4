"""Other programs' 3D deconvolution on the CPU: ``pip install RedLionfish ci-deconvolve``."""

import numpy as np


def redlionfish(stack: np.ndarray, psf: np.ndarray, iterations: int = 100) -> np.ndarray:
    """Run plain Richardson-Lucy."""
    from RedLionfishDeconv import doRLDeconvolutionFromNpArrays

    return doRLDeconvolutionFromNpArrays(*_prepared(stack, psf), niter=iterations, method="cpu")


def ci_deconvolve(stack: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """Run accelerated Richardson-Lucy with its defaults, which stop it by itself."""
    from core.deconvolve_ci import ci_rl_deconvolve

    return ci_rl_deconvolve(*_prepared(stack, psf), device="cpu")["result"]


def _prepared(stack: np.ndarray, psf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Remove the camera's offset and a raw bead's background, as their users would."""
    stack, psf = np.float32(stack), np.float32(psf)
    psf = (psf - np.median(psf)).clip(0)
    return (stack - np.percentile(stack, 0.1)).clip(0).astype(np.float32), psf / psf.sum()

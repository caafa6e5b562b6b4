"""Deblur a bleaching time-lapse with one kernel, and keep the kernel for later."""

import numpy as np
from scipy import ndimage
from skimage import data

from napari_dprior import deblur, deconvolve, load_kernel, save_kernel

scene = ndimage.uniform_filter(data.coins()[:160, :200].astype(float), (1, 9))
photons = np.multiply.outer(20 * 0.85 ** np.arange(5), scene)
frames = np.random.default_rng(0).poisson(photons).astype(np.uint16)

result = deblur(frames, shared_kernel=True)
for verdict, before, after in zip(result.verdict, frames, result.latent, strict=True):
    print(f"{verdict}: mean {before.mean():.0f} before, {after.mean():.0f} after")

save_kernel("kernel.tif", result.kernel, overwrite=True)
another_movie = deconvolve(frames[::-1], load_kernel("kernel.tif"))

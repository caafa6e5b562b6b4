"""Deblur a zarr stack into another on a dask cluster."""

import numpy as np
import zarr
from distributed import Client
from scipy import ndimage
from skimage import data

from napari_dprior import deblur

if __name__ == "__main__":
    planes = [ndimage.uniform_filter(data.coins()[:160, :200], (1, n)) for n in (7, 11)]
    stack = zarr.create_array("stack.zarr", data=np.stack(planes), overwrite=True)

    # deblur uses whichever scheduler is active: here, two processes on this machine.
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        result = deblur(stack)  # The kernels are estimated now.
        result.latent.to_zarr("sharp.zarr", mode="w")  # The planes are restored here.
    print(result.verdict)

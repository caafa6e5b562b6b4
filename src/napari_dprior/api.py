"""The public functions. torch is imported on the first call."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from napari_dprior import optics
from napari_dprior.io import protocol as protocols
from napari_dprior.notices import in_words, warn
from napari_dprior.optics import Optics, plain
from napari_dprior.options import DEFAULT_MODEL, Options, Region, outer_name
from napari_dprior.progress import Monitor, Progress
from napari_dprior.result import BlurMap, DeblurResult, MeasuredPsf, PsfByDepth

if TYPE_CHECKING:
    from napari_dprior.pipeline.run import Outcome


def deblur(
    image: ArrayLike,
    *,
    kernel_size: int | Literal["auto"] = "auto",
    mode: str = "uniform",
    method: str = "default",
    prior_weight: float = 1.0,
    channel_axis: int | None = None,
    z_axis: int | None = None,
    optics: Optics | Mapping[str, Any] | Sequence[Any] | None = None,
    smoothness: float = 1.0,
    restoration: str = "learned",
    iterations: int | None = None,
    even_bleaching: bool = False,
    remove_haze: bool = False,
    gamma: float | Literal["auto"] = "auto",
    force: bool = False,
    shared_kernel: bool | Literal["auto"] = "auto",
    region: Region | None = None,
    focal_length: float | None = None,
    model: str | os.PathLike[str] = DEFAULT_MODEL,
    device: str = "auto",
    progress: Callable[[Progress], object] | None = None,
    cancel: threading.Event | None = None,
) -> DeblurResult:
    """Estimate an image's blur, and remove it.

    Parameters
    ----------
    image : array
        Real values of any dtype: NumPy, dask, zarr or xarray. The last two axes besides
        `channel_axis` are the image; any others count planes. NaN and
        infinite pixels are missing. For dask and zarr, the kernels are estimated at once and
        the images of the result are lazy.
    kernel_size : int or "auto"
        The kernel's side in pixels, which must hold the whole blur; an even one is rounded
        up. "auto" finds blurs up to 151 px or a quarter of the image's shorter side.
    mode : {"uniform", "nonuniform"}
        One kernel for the image, or a grid of them: for a lens whose blur changes across the
        field, or a camera that turned.
    method : {"default", "paper"}
        "paper" runs the published algorithm alone, as a reference: the wide classifier, one
        pyramid, total variation in place of the learned restoration, and no check of the result.
    prior_weight : float
        The weight of the classifier's opinion in the choice among kernels, the paper's λ.
        0 takes the classifier out. It has no part in 3D.
    channel_axis : int, optional
        The axis of channels that share a blur, such as RGB. If it is the last axis and has
        four entries, the fourth is alpha and passes through. In 3D, each channel has a PSF
        of its own.
    z_axis : int, optional
        The axis of depth. With it the stack is deconvolved in 3D, and any further axes count
        volumes.
    optics : Optics or mapping, optional
        What is known of the microscope. In 3D it is held, and the rest is estimated. With it, the
        diffraction blur of a single plane in focus is removed too. For several channels, give a
        list of them, or lists as the "wavelength", "excitation" and "pinhole".
    smoothness : float
        From 0.1 to 10. Above 1 gives less noise and ringing; below 1, more detail.
    restoration : {"learned", "classic"}
        How the kernel is removed. "classic" is Poisson maximum likelihood (Richardson-Lucy),
        stopped by the data: noisier, but no network touches the pixels.
    iterations : int, optional
        For the classic restoration: run so many, so that every sample is treated alike.
    even_bleaching : bool
        In 3D, remove the exponential trend of the planes' light along z. By default it stays as
        measured, since it may be the specimen's own. Flicker is always removed.
    remove_haze : bool
        In a single widefield plane, remove the broad skirt of out-of-focus light too. It becomes
        part of the kernel, and the sum is kept. Even cytoplasm looks the same, and fades with it.
    gamma : float or "auto"
        The power that turns the image's values into light: 1 for a camera's counts, 2.2 for a
        photograph. The blur is removed in linear light, and the result has the input's coding.
        "auto" is 1 unless the pixels were a JPEG and their blur shows a gamma.
    force : bool
        Restore the image even if it is judged already sharp or its kernel unreliable.
    shared_kernel : bool or "auto"
        With "auto", the planes or volumes of a stack pool their evidence, and get one kernel and
        one verdict; one whose blur clearly differs gets its own. True gives all of them one
        kernel, and False each its own.
    region : (top, left, bottom, right), optional
        Estimate the kernel from this rectangle alone, and apply it everywhere.
    focal_length : float, optional
        In pixels, for non-uniform mode. The default is the image's longer side.
    model : {"narrow", "wide"} or path
        A bundled classifier, or a file from ``dprior train``.
    device : str
        A torch device. "auto" takes a GPU if there is one.
    progress : callable, optional
        Called with a `Progress` from time to time.
    cancel : threading.Event, optional
        Set it from another thread to stop the run.

    Returns
    -------
    DeblurResult

    Raises
    ------
    ValueError
        For input or options that cannot work. The message names the remedy.
    CancelledError
        If `cancel` was set.

    References
    ----------
    Li, Pan, Lai, Gao, Sang and Yang, "Learning a Discriminative Prior for Blind Image
    Deblurring", CVPR 2018.

    Examples
    --------
    >>> from skimage import data
    >>> result = deblur(data.clock())
    >>> result.verdict, result.latent.shape
    ('deblurred', (300, 400))
    """
    options = Options(**_keywords_in(locals()))
    return run_job(image, options, Monitor.of(progress, cancel)).result


def deconvolve(
    image: ArrayLike,
    kernel: ArrayLike | PsfByDepth,
    *,
    channel_axis: int | None = None,
    z_axis: int | None = None,
    smoothness: float = 1.0,
    restoration: str = "learned",
    iterations: int | None = None,
    even_bleaching: bool = False,
    gamma: float | Literal["auto"] = "auto",
    force: bool = False,
    return_residual: bool = False,
    device: str = "auto",
    progress: Callable[[Progress], object] | None = None,
    cancel: threading.Event | None = None,
) -> Any:
    """Remove a known blur.

    Parameters
    ----------
    image : array
        As for `deblur`.
    kernel : array or PsfByDepth
        ``(h, w)``: an estimated kernel or a measured PSF, in convolution orientation. It may
        have any sum, even sides and a flat background. Or ``(rows, cols, h, w)``, a grid
        from non-uniform mode.
        With `z_axis`, ``(d, h, w)`` of any size, at the stack's voxel size. It may be a raw bead,
        with offset, noise and an off-centre peak, or a field of beads.
        A `PsfByDepth` gives each depth its own.
        Leading axes give each plane or volume its own, and broadcast as in NumPy; but in 2D,
        exactly two of them are a grid unless they equal the stack's.
    channel_axis, z_axis, smoothness, restoration, iterations, even_bleaching
        As for `deblur`.
    gamma, device, progress, cancel
        Likewise.
    force : bool
        Apply the kernel just as it is. Otherwise one that is much wider than the image's finest
        features is refused, and a 3D PSF that fits only when mirrored in z is mirrored.
    return_residual : bool
        Return a second array, as `DeblurResult.residual`. It shows where the kernel does not fit.

    Returns
    -------
    array
        float32, in the input's shape and units. Dask for lazy input.

    Examples
    --------
    >>> import numpy as np
    >>> from skimage import data
    >>> deconvolve(data.clock(), np.ones((1, 35))).dtype
    dtype('float32')
    """
    options = Options(**_keywords_in(locals()), residual=bool(return_residual))
    if kernel is None:
        raise ValueError("The kernel is None. Give an array, or call deblur to estimate one.")
    result = run_job(image, options, Monitor.of(progress, cancel), kernel).result
    return (result.latent, result.residual) if return_residual else result.latent


def psf_from_optics(
    optics: Optics | Mapping[str, Any] | Sequence[Any],
    *,
    shape: Sequence[int] | None = None,
    depth: float = 0.0,
) -> NDArray[np.float32]:
    """Return the theoretical PSF of a flawless microscope, from vectorial diffraction.

    Nothing is fitted, so every sample can be restored with the same PSF.

    Parameters
    ----------
    optics : Optics or mapping
        It needs `na`, `wavelength`, `pixel_size` and `z_step`. A two-photon microscope needs
        `excitation` in place of `wavelength`, and a light sheet its `sheet_thickness`. The
        defaults are widefield (confocal if a `pinhole` is given), a pinhole of 1 Airy unit, air up
        to NA 0.95, water up to 1.27 and then oil, and a specimen that matches the immersion
        medium. Lists for several channels are as in `deblur`.
    shape : (d, h, w), optional
        Even sides are rounded up. By default the PSF decides.
    depth : float
        How far the focus has moved from the coverslip, in µm. It needs `sample_index`. Later
        planes lie deeper; for a stack that runs towards the coverslip, reverse the PSF's planes.

    Returns
    -------
    ndarray
        ``(d, h, w)`` with sum 1 and the best focus in the middle, after any axis of channels.

    References
    ----------
    Richards and Wolf, "Electromagnetic diffraction in optical systems II", 1959.
    Gibson and Lanni, "Experimental test of an analytical model of aberration in an oil-immersion
    objective lens used in three-dimensional light microscopy", 1992.

    Examples
    --------
    >>> optics = Optics(na=1.4, wavelength=0.52, pixel_size=0.065, z_step=0.2)
    >>> psf_from_optics(optics, shape=(21, 33, 33)).shape
    (21, 33, 33)
    """
    with torch_loaded():
        from napari_dprior.psf import theory

        return theory.theoretical_psfs(plain(optics), shape, depth)


def psf_from_beads(
    stack: ArrayLike,
    *,
    z_axis: int = 0,
    optics: Optics | Mapping[str, Any] | None = None,
    diameter: float = 0.0,
    progress: Callable[[Progress], object] | None = None,
    cancel: threading.Event | None = None,
) -> MeasuredPsf:
    """Turn a z-stack of beads into a PSF.

    The beads are fitted all together, with the background. A model of the microscope extends
    and denoises the wings, and whatever the beads clearly show beyond it is kept.

    Parameters
    ----------
    stack : array
        One channel, with one bead or many.
    z_axis : int
        The axis of depth.
    optics : Optics or mapping, optional
        What is known of the microscope. It is held, which makes the aberrations trustworthy.
    diameter : float
        Of the beads, in µm, whose own size is then taken out of the PSF. It needs the optics'
        `pixel_size` and `z_step`.
    progress, cancel
        As for `deblur`.

    Returns
    -------
    MeasuredPsf
        Pass its ``psf`` to `deconvolve`.

    Raises
    ------
    ValueError
        If no lone bead is found.
    """
    options = Options(z_axis=z_axis, optics=optics)
    with torch_loaded():
        from napari_dprior.pipeline import run

        return run.measure_psf(stack, options, diameter, Monitor.of(progress, cancel))


def blur_map(
    image: ArrayLike,
    *,
    channel_axis: int | None = None,
    model: str | os.PathLike[str] = DEFAULT_MODEL,
    device: str = "auto",
    progress: Callable[[Progress], object] | None = None,
    cancel: threading.Event | None = None,
) -> BlurMap:
    """Show where the classifier sees blur, with no deblurring.

    Parameters
    ----------
    image, channel_axis, model, device, progress, cancel
        As for `deblur`.

    Returns
    -------
    BlurMap

    Examples
    --------
    >>> from skimage import data
    >>> blur_map(data.clock()).probability > blur_map(data.camera()).probability
    True
    """
    options = Options(**_keywords_in(locals()))
    with torch_loaded():
        from napari_dprior.pipeline import job, run

        return run.map_blur(job.Job.of(image, options), Monitor.of(progress, cancel))


def run_job(
    image: Any,
    options: Options,
    monitor: Monitor,
    kernel: Any = None,
    known: Any = None,
    *,
    warns: bool = True,
) -> "Outcome":
    """Restore an `Image` or an array. The widgets call it too; it is not public."""
    with torch_loaded():
        from napari_dprior.pipeline import job, run

        outcome = run.run(job.Job.of(image, options, kernel), monitor, known)
    for told in (*outcome.remarks, *outcome.warnings) if warns else ():
        warn(in_words([told]), stacklevel=3)
    return outcome


def _keywords_in(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if name in Options.model_fields}


def require_torch() -> None:
    """Import torch, or say how to mend it."""
    try:
        import torch  # noqa: F401
    except (ImportError, OSError) as error:
        raise ImportError(
            f"PyTorch could not be loaded ({error}). Reinstall it with 'pip install "
            "--force-reinstall torch'. On Windows, if that does not help, start napari with "
            "'dprior view', which loads PyTorch before Qt."
        ) from error


@contextlib.contextmanager
def torch_loaded() -> Iterator[None]:
    """Modules that are imported inside this may make tensors, which must be float32 on the CPU."""
    require_torch()
    from napari_dprior.arrays import devices

    with devices.plain_defaults():
        yield


FilePath = str | os.PathLike[str]


def deblur_files(
    inputs: FilePath | Sequence[FilePath],
    output: FilePath,
    protocol: FilePath | None = None,
    **options: Any,
) -> list[dict[str, Any]]:
    """Deblur files, stores or folders, as ``dprior deblur`` does.

    The results keep their calibration and their record. Inputs that are done already are skipped,
    and one that fails has a row that says why.

    Parameters
    ----------
    inputs : path or sequence of paths
    output : path
        The folder for the results, the table and the report.
    protocol : path, optional
        A saved protocol, or the record of a run. The options override it.
    **options
        The keywords of `deblur` but `z_axis` and `progress`, and these, which are as the command's
        flags: `in_3d`, `channels`, `kernel` (a path, or one for each channel), `kernel_axes`,
        `residual`, `keep_dtype`, `overwrite`, `pattern` and `scheduler`.

    Returns
    -------
    list of dict
        The rows of ``dprior_summary.csv`` for these inputs, with its columns as keys and its text
        as values.
    """
    with torch_loaded():
        from napari_dprior.batch.batch import Batch
        from napari_dprior.batch.summary import Listener

    monitor, stated = Monitor.of(None, options.pop("cancel", None)), options.pop("optics", None)
    more = options.pop("scheduler", None), options.pop("pattern", None)
    overwrite, axes = options.pop("overwrite", False), options.pop("kernel_axes", None)
    kernels = _paths(options.pop("kernel", None) or ())
    settings = {outer_name(name): value for name, value in options.items()}
    file = None if protocol is None else Path(protocol)
    checked = protocols.assemble(file, kernels, axes, settings, stated and optics.plain(stated))
    return (
        Batch(Path(output), checked, overwrite, Listener(), *more).run(_paths(inputs), monitor).rows
    )


def _paths(given: FilePath | Sequence[FilePath]) -> tuple[Path, ...]:
    return (Path(given),) if isinstance(given, str | os.PathLike) else tuple(map(Path, given))

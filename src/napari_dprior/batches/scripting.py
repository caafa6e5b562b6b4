"""The batch, for Python. torch is imported on the first call."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from napari_dprior import api, optics
from napari_dprior.batches.listening import Listener
from napari_dprior.formats import protocol as protocols
from napari_dprior.options import outer_name
from napari_dprior.progress import Monitor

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
    with api.torch_loaded():
        from napari_dprior.batches.batch import Batch

    monitor, stated = Monitor.of(None, options.pop("cancel", None)), options.pop("optics", None)
    more = options.pop("scheduler", None), options.pop("pattern", None)
    overwrite, axes = options.pop("overwrite", False), options.pop("kernel_axes", None)
    kernels = _paths(options.pop("kernel", None) or ())
    settings = {outer_name(name): value for name, value in options.items()}
    file = None if protocol is None else Path(protocol)
    checked = protocols.assembled(file, kernels, axes, settings, stated and optics.plain(stated))
    return (
        Batch(Path(output), checked, overwrite, Listener(), *more).run(_paths(inputs), monitor).rows
    )


def _paths(given: FilePath | Sequence[FilePath]) -> tuple[Path, ...]:
    return (Path(given),) if isinstance(given, str | os.PathLike) else tuple(map(Path, given))

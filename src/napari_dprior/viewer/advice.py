"""What to do next, in the words of the Deblur widget's controls."""

from collections.abc import Iterator, Sequence

import numpy as np

from napari_dprior.formats import record
from napari_dprior.result import DeblurResult
from napari_dprior.viewer.source import Source
from napari_dprior.wording import codes_in

_NEEDED = ("na", "wavelength", "pixel_size")
_FORCE = "Force, under Advanced, applies the best guess."


def of_runs(runs: Sequence[tuple[Source, DeblurResult]]) -> list[str]:
    """Return each sentence that applies to any of the runs, once."""
    return list(dict.fromkeys(line for run in runs for line in _of_run(*run)))


def _of_run(source: Source, result: DeblurResult) -> Iterator[str]:
    verdicts, in_3d = set(np.ravel(result.verdict)), result.optics is not None
    if "deblurred" in verdicts:
        yield "Check it with Show before. If it is noisy or rings, raise the smoothness."
    if not source.upright:
        yield "These are the sections on screen, and not planes of y and x."
    if "Z" in source.letters and not in_3d:
        yield "Most blur in a z-stack is light from other planes: try 3D."
    told = record.notices_in(result.notices, np.shape(result.verdict))
    for verdict, codes in zip(np.ravel(result.verdict), map(codes_in, told), strict=True):
        if verdict not in ("deblurred", "left alone") and "blank" not in codes:
            yield _remedy(source, result, verdict, codes)


def _remedy(source: Source, result: DeblurResult, verdict: str, codes: set[str]) -> str:
    options, in_3d = result.options, result.optics is not None
    if options["force"]:
        return "You forced this result, so check it with Show before."
    has_optics = all(one and all(map(one.get, _NEEDED)) for one in np.ravel(options["optics"]))
    if verdict == "already sharp":
        if "was_deconvolved" in codes:
            return "Deconvolving twice makes up detail. Use the raw image."
        if in_3d or has_optics:
            return "What is already sharp is left as it is."
        return "To sharpen even a plane in focus, tick Use the optics on planes, under Advanced."
    if "noise" in codes or (np.size(result.verdict) > 1 and "T" in source.letters):
        if np.size(result.verdict) > 1 and not options["shared_kernel"]:
            return "To pool the evidence of all frames, choose One for all, under Advanced."
        if "noise" in codes:
            return "With so little signal, use Apply kernel with a measured or theoretical PSF."
    if in_3d and has_optics:
        return f"Correct the optics above, or use Apply kernel with a measured PSF. {_FORCE}"
    if in_3d:
        return f"Fill in the NA, the emission, the pixel and the z step above. {_FORCE}"
    also = "" if has_optics else ", or Use the optics on planes"
    return f"Under Advanced, try a region with clear detail{also}. {_FORCE}"

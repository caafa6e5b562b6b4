"""What the subcommands do, besides a batch: beads, a theoretical PSF, training and the viewer."""

import json
import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from napari_dprior import api, drafts, optics
from napari_dprior.batch.processing import axes_in_3d, with_depth
from napari_dprior.batch.summary import Listener
from napari_dprior.io import kernel_file, reading, record, tiff_writing, vendors
from napari_dprior.io.image import Axis, Channel, Image
from napari_dprior.io.kernel_file import Kernel, origins_in
from napari_dprior.io.reading import is_image, read, walk
from napari_dprior.io.stack import Stack
from napari_dprior.notices import in_words, silenced
from napari_dprior.progress import Progress
from napari_dprior.psf import bead_field, geometry, theory
from napari_dprior.reports import beads
from napari_dprior.simulation.kernels import Array

_LAYOUT = "{percentage:3.0f}%|{bar}| [{elapsed}<{remaining}]"


class Console(Listener):
    """The bar appears with the first report, and ends with the last or with `close`."""

    def __init__(self) -> None:
        self._bar: Any = None

    def say(self, line: str, *, error: bool = False) -> None:
        """Print a line, on a console of any encoding."""
        stream = sys.stderr if error else sys.stdout
        encoding = stream.encoding or "utf-8"
        tqdm.write(line.encode(encoding, "backslashreplace").decode(encoding), stream)

    def progress(self, report: Progress) -> None:
        if self._bar is None:
            self._bar = tqdm(total=1, bar_format=_LAYOUT, mininterval=0.5)
        self._bar.update(max(0, min(report.fraction, 1 - 1e-9) - self._bar.n))
        if report.fraction >= 1:
            self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def measure_beads(
    source: Path, folder: Path, given: dict[str, Any], diameter: float, overwrite: bool
) -> None:
    """Write ``NAME_psf`` as a kernel file, a picture and a record, and print what was found."""
    name, console = reading.name_of(source), Console()
    paths = [folder / f"{name}_psf{suffix}" for suffix in (".tif", ".png", ".json")]
    for path in paths:
        drafts.check_replaceable(path)
    if not overwrite and (taken := next((path for path in paths if path.exists()), None)):
        raise ValueError(f"{taken} exists. Add --overwrite, or choose another folder.")
    with console.notices(source):
        picture = with_depth(reading.read(source))
    whole, count = Stack.of(picture, *axes_in_3d(picture)), picture.length("C")
    if math.prod(whole.counts) != count:
        raise ValueError(
            f"{source} has the axes {picture.letters}. Give one z-stack, with any channels."
        )
    stacks = whole.array.reshape(count, *whole.shape)
    settings = np.ravel(whole.optics(optics.plain(given))).tolist()
    folder.mkdir(parents=True, exist_ok=True)
    results, notes = [], []
    labels = [f"{source}, channel {n}" if count > 1 else str(source) for n in range(count)]
    for label, stack, own in zip(labels, stacks, settings, strict=True):
        try:
            results.append(api.psf_from_beads(stack, optics=own, diameter=diameter))
        except ValueError as error:
            raise ValueError(f"{label}: {error}") from error
    shifts = bead_field.measure_shifts(results, stacks.shape[1:])
    for label, found, own, shift in zip(labels, results, settings, shifts, strict=True):
        console.say("\n  ".join([f"{label}:", *beads.lines(found, own, shift)]))
        notes.append(beads.note(found, own, diameter, shift))
    note = record.record(source=source.name, measured_psf=notes)
    steps = {"Z": settings[0].get("z_step")} | dict.fromkeys("YX", settings[0].get("pixel_size"))
    axes = (
        Axis("C"),
        *(Axis(x, step, "µm") if step else picture.axis(x) for x, step in steps.items()),
    )
    psfs = geometry.stack_centred(
        list(map(bead_field.shifted_psf, (found.psf for found in results), shifts))
    )
    kernel = Image(psfs, axes) if count > 1 else Image(psfs[0], axes[1:])
    kernel = replace(kernel, channels=picture.map_of(picture.array).channels)
    with drafts.drafted(*paths) as (tiff, png, text):
        tiff_writing.write_for_imagej(tiff, kernel_file.label_kernel(kernel, kernel.letters, note))
        beads.picture(list(zip(results, stacks, strict=True))).save(png, "PNG")
        text.write_text(json.dumps(note, indent=2), "utf-8")
    console.say(f"Wrote {paths[0]}. Use it with 'dprior deblur --kernel'.")


def write_theoretical_psf(
    path: Path,
    given: dict[str, Any],
    like: Path | None,
    shape: Sequence[int] | None,
    depth: float,
    overwrite: bool,
) -> str:
    """Write a PSF for each channel, and describe it. The stack `like` adds its own optics."""
    drafts.check_replaceable(path)
    if path.exists() and _is_data(path):
        raise ValueError(f"{path} is an image, and no PSF from dprior. Choose another name.")
    if path.exists() and not overwrite:
        raise ValueError(f"{path} exists. Add --overwrite, or choose another name.")
    settings, named = optics.plain(given), tuple[Channel, ...]()
    if like is not None:
        image = with_depth(reading.read(like))
        settings, named = Stack.of(image, *axes_in_3d(image)).optics(settings), image.channels
    channels = np.ravel(np.array(settings, object)).tolist()
    psf = api.psf_from_optics(
        channels[0] if len(channels) == 1 else channels, shape=shape, depth=depth
    )
    origins = origins_in({"theoretical_psf": {"optics": channels}}, named, len(channels))
    steps = (channels[0]["pixel_size"],) * 2, channels[0]["z_step"]
    path.parent.mkdir(parents=True, exist_ok=True)
    kernel_file.write_kernel(path, Kernel(psf, "CZYX"[-psf.ndim :], *steps, origins=origins))
    first = optics.Optics(**channels[0])
    lines = (
        f"Wrote {path}, a {theory.modalities(first)[0]} PSF of shape {psf.shape}.",
        in_words(theory.assumptions(first), names={"refractive_index": "--refractive-index"}),
        "Use it with 'dprior deblur --kernel'.",
    )
    return " ".join(filter(None, lines))


def _is_data(path: Path) -> bool:
    try:
        with silenced():
            return not kernel_file.is_kernel(reading.read(path))
    except ValueError:
        return path.suffix.lower() in vendors.FORMATS  # Its reader may not be installed.


_PLANES_PER_FILE = 8
_MIN_SIDE = 32


def read_training_planes(folder: Path) -> dict[Path, list[Array]]:
    """Read a folder and its subfolders; a file that cannot be read is reported and left out."""
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder. Give a folder of sharp images.")
    planes = {}
    for path in filter(is_image, (found for found, _ in walk(folder))):
        try:
            if found := _planes(path):
                planes[path] = found
        except ValueError as error:
            print(f"dprior: left out {path}: {error}", file=sys.stderr)
    return planes


def _planes(path: Path) -> list[Array]:
    from napari_dprior.simulation.corpus import at_unit_contrast

    picture = read(path)
    array = picture.array.transpose(picture.image_last())
    array = array[..., :-1] if picture.samples.alpha else array
    leading = array.shape[: -3 if "S" in picture.letters else -2]
    indices = list(np.ndindex(leading))
    planes = []
    for index in indices[:: -(-len(indices) // _PLANES_PER_FILE)]:
        plane = np.asarray(array[index], np.float32)
        plane = plane[..., :3].mean(-1) if plane.ndim == 3 else plane
        if min(plane.shape) >= _MIN_SIDE and np.isfinite(plane).all():
            planes += at_unit_contrast(plane)
    return planes


DOCK_NAME = "Deblur (DPrior Deblur)"


def open_viewer(paths: Sequence[Path]) -> Any:
    """Return a viewer that shows the files, or else a sample."""
    import napari

    from napari_dprior.viewer.reader import get_reader
    from napari_dprior.viewer.widgets.deblur_widget import DeblurWidget

    viewer = napari.Viewer()
    for path in paths:
        viewer.open(path, plugin="napari-dprior" if get_reader(str(path)) else "napari")
    if not paths:
        viewer.open_sample("napari-dprior", "fluorescence")
    # Under the menu's own name for it, the menu toggles this dock instead of opening another.
    viewer.window.add_dock_widget(DeblurWidget(viewer), name=DOCK_NAME)
    return viewer


def view(paths: Sequence[Path]) -> None:
    """Run the viewer until it is closed."""
    import napari

    try:
        import qtpy  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "The viewer needs Qt. Install it with: pip install 'napari[all]'"
        ) from error
    open_viewer(paths)
    napari.run()

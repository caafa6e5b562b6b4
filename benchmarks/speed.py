"""Time each feature as users reach it: as a function, a command and a widget.

It prints one table of seconds, for a small and a large input. Functions and widgets are warm, and
each command starts a new process. Run nothing else meanwhile. Needs a screen, or xvfb-run.
"""

import argparse
import functools
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import napari
import numpy as np
import precision
import tifffile
from qtpy.QtCore import QEventLoop, QTimer
from scipy import ndimage, signal
from skimage import data

import napari_dprior as dprior
from napari_dprior.simulation import detectors, phantoms
from napari_dprior.simulation.kernels import motion_kernel
from napari_dprior.viewer import reader, samples, writer
from napari_dprior.viewer.widgets import optics_form

OPTICS = {"na": 1.4, "wavelength": 0.52, "pixel_size": 0.07, "z_step": 0.2}
OPTICS_FLAGS = [f"--{name.replace('_', '-')}={value}" for name, value in OPTICS.items()]
Job = Callable[[], object]


def tiled(tile: np.ndarray, side: int) -> np.ndarray:
    """Mirror the last two axes out to any size."""
    more = [(0, 0)] * (tile.ndim - 2) + [(0, max(0, side - tile.shape[-1]))] * 2
    return np.pad(tile, more, "symmetric")[..., :side, :side]


def counts(light: np.ndarray, seed: int = 0) -> np.ndarray:
    """Expose a camera."""
    return np.uint16(
        detectors.camera_counts(np.random.default_rng(seed), 900 * light / light.max())
    )


@functools.cache
def filaments() -> np.ndarray:
    """Return the light of a plane that is out of focus."""
    return ndimage.gaussian_filter(phantoms.microtubules(phantoms.Grid((512, 512)), 90), 1.8)


def plane(side: int, seed: int = 0) -> np.ndarray:
    """Return a micrograph."""
    return counts(tiled(np.roll(filaments(), (37 * seed, 61 * seed), (0, 1)), side), seed)


def photograph(side: int) -> np.ndarray:
    """Return a shaken colour photograph."""
    kernel = motion_kernel(np.random.default_rng(7), 19)[None]
    scene = tiled(np.moveaxis(data.chelsea()[:, :300], -1, 0) * 1.0, side + 18)
    blurred = signal.oaconvolve(scene, kernel, "valid")
    noisy = blurred + np.random.default_rng(0).normal(0, 1.2, blurred.shape)
    return np.moveaxis(np.uint8(noisy.clip(0, 255)), 0, -1)


def stack(side: int, *, of_beads: bool = False) -> np.ndarray:
    """Return 32 widefield planes."""
    sharp = phantoms.microtubules(phantoms.Grid((32, 128, 128), 3), 25)
    if of_beads:
        sharp[:] = 0
        sharp[16, 21::43, 21::43] = 1
    return counts(tiled(detectors.light_from(sharp, dprior.psf_from_optics(OPTICS)), side))


@dataclass
class Doors:
    """Makes the jobs of one row, in a folder of its own."""

    viewer: Any
    folder: Path
    flags: list[str] = field(default_factory=list)

    def file(self, image: np.ndarray, axes: str, name: str = "in.tif") -> Path:
        """Write an input."""
        (path := self.folder / name).parent.mkdir(exist_ok=True)
        tifffile.imwrite(path, image, imagej=True, metadata={"axes": axes})
        return path

    def command(self, *words: object, output: str = "out") -> Job:
        """Return a run of the command."""
        start = "from napari_dprior.cli.main import program; raise SystemExit(program())"
        every = [*map(str, words), "-o", str(self.folder / output), "--overwrite"]
        code = [sys.executable, "-c", "".join([*self.flags, start]), *every]
        return lambda: subprocess.run(code, check=True, capture_output=True)

    def dock(self, path: Path | None, name: str = "Deblur") -> Any:
        """Open a file, and return a new widget."""
        self.viewer.layers.clear()
        self.viewer.window.remove_dock_widget("all")
        if path:
            self.viewer.open(path, plugin="napari-dprior")
        widget = self.viewer.window.add_plugin_dock_widget("napari-dprior", name)[1]
        spin(200)
        return widget


def spin(milliseconds: int) -> None:
    """Let the viewer run."""
    loop = QEventLoop()
    QTimer.singleShot(milliseconds, loop.quit)
    loop.exec()


def pressing(widget: Any, button: Any = None) -> Job:
    """Return a press, and the wait for its layers."""

    def job() -> None:
        (widget.run_button if button is None else button).native.click()
        while widget.busy:
            spin(10)
        if "Failed" in widget.status.value:
            raise SystemExit(widget.status.value)

    return job


def blind(doors: Doors, image: np.ndarray, axes: str, **options: Any) -> list[Job | None]:
    """Estimate and remove a blur."""
    widget, mode = doors.dock(path := doors.file(image, axes)), options.get("mode", "uniform")
    widget.mode.value = mode
    command = doors.command("deblur", path, "--mode", mode)
    return [lambda: dprior.deblur(image, **options), command, pressing(widget)]


def given(doors: Doors, image: np.ndarray, axes: str, psf: np.ndarray) -> list[Job | None]:
    """Remove a known blur."""
    dprior.save_kernel(kernel := doors.folder / "psf.tif", psf, axes=axes)
    widget = doors.dock(path := doors.file(image, axes), "Apply kernel")
    widget.kernel.value = doors.viewer.add_image(psf)
    z_axis, command = 0 if "Z" in axes else None, doors.command("deblur", path, "--kernel", kernel)
    return [lambda: dprior.deconvolve(image, psf, z_axis=z_axis), command, pressing(widget)]


def beads(doors: Doors, side: int) -> list[Job | None]:
    """Measure a PSF."""
    path = doors.file(image := stack(side, of_beads=True), "ZYX")
    widget = doors.dock(path, "Measure PSF")
    widget.optics.take(OPTICS)
    command = doors.command("beads", path, *OPTICS_FLAGS)
    return [lambda: dprior.psf_from_beads(image, optics=OPTICS), command, pressing(widget)]


def theory(doors: Doors, side: int) -> list[Job | None]:
    """Compute a PSF."""
    shape = side // 2 | 1, side, side
    command = doors.command("psf", *OPTICS_FLAGS, "--shape", *shape, output="psf.tif")
    return [lambda: dprior.psf_from_optics(OPTICS, shape=shape), command, None]


def blur_map(doors: Doors, side: int) -> list[Job | None]:
    """Map the blur."""
    widget = doors.dock(doors.file(image := plane(side), "YX"), "Blur map")
    return [lambda: dprior.blur_map(image), None, pressing(widget)]


def gain(_: Doors, side: int) -> list[Job | None]:
    """Measure the gain, which is a part of each run of the command and of the widget."""
    image = plane(side)
    return [lambda: dprior.measure_gain(image, image), None, None]


def preview(doors: Doors, side: int) -> list[Job | None]:
    """Make the first preview, with its estimate."""
    widget = doors.dock(doors.file(plane(side), "YX"))
    return [None, None, pressing(widget, widget.preview.switch)]


def saving(doors: Doors, side: int, suffix: str) -> list[Job | None]:
    """Save a layer."""
    doors.dock(doors.file(plane(side), "YX"))
    layers = [doors.viewer.layers[0].as_layer_data_tuple()]
    return [None, None, lambda: writer.write(doors.folder / f"out{suffix}", layers, lambda _: None)]


def opening(doors: Doors, side: int, suffix: str) -> list[Job | None]:
    """Open a file, and read all its pixels."""
    saving(doors, side, suffix)[-1]()
    path = doors.folder / f"out{suffix}"

    def job() -> None:
        ((pixels, keywords, _),) = reader.read(str(path))
        doors.viewer.add_image(np.asarray(pixels[0] if keywords.get("multiscale") else pixels))

    return [None, None, job]


def folder(doors: Doors, count: int) -> list[Job | None]:
    """Deblur a folder of micrographs."""
    for number in range(count):
        inputs = doors.file(plane(256, number), "YX", f"in/well{number}.tif").parent
    widget = doors.dock(None, "Batch")
    widget.folder.value, widget.output.value = inputs, doors.folder / "batch"
    function = functools.partial(dprior.deblur_files, inputs, doors.folder / "function")
    return [function, doors.command("deblur", inputs), pressing(widget)]


def gaussian() -> np.ndarray:
    """Return the kernel of `plane`."""
    return ndimage.gaussian_filter(np.pad(np.ones((1, 1), np.float32), 8), 1.8)


ROWS: dict[str, tuple[tuple[int, int], Callable[[Doors, int], list[Job | None]]]] = {
    "a plane": ((256, 2048), lambda d, n: blind(d, plane(n), "YX")),
    "a plane, given the kernel": ((256, 2048), lambda d, n: given(d, plane(n), "YX", gaussian())),
    "RGB": ((300, 1500), lambda d, n: blind(d, photograph(n), "YXS", channel_axis=-1)),
    "a movie of 20 frames": (
        (128, 512),
        lambda d, n: blind(d, np.stack([plane(n, seed) for seed in range(20)]), "TYX"),
    ),
    "non-uniform mode": (
        (400, 1000),
        lambda d, n: blind(d, samples.rotation(n)[0][0], "YX", mode="nonuniform"),
    ),
    "a stack of 32 planes": ((96, 512), lambda d, n: blind(d, stack(n), "ZYX", z_axis=0)),
    "a stack, given the PSF": (
        (96, 512),
        lambda d, n: given(d, stack(n), "ZYX", dprior.psf_from_optics(OPTICS)),
    ),
    "beads in 32 planes": ((128, 512), beads),
    "a theoretical PSF": ((65, 255), theory),
    "the blur map": ((256, 2048), blur_map),
    "the measured gain": ((256, 2048), gain),
    "a preview": ((1500, 6000), preview),
    **{
        f"{job.__name__} {suffix}": ((512, 6000), functools.partial(job, suffix=suffix))
        for suffix in (".ome.tif", ".ome.zarr", ".png")
        for job in (opening, saving)
    },
    "a folder, in files of 256 px": ((10, 200), folder),
}


def seconds(job: Job | None) -> str:
    """Time one call."""
    if job is None:
        return ""
    start = time.perf_counter()
    job()
    return f"{time.perf_counter() - start:.2f}"


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help="only the rows with these words in their names")
    precision.add_flag(parser)
    arguments, flags = parser.parse_args(), []
    if arguments.no_bfloat16:
        precision.hide_bfloat16()
        flags = [f"import sys; sys.path.append({str(Path(__file__).parent)!r}); "]
        flags += ["import precision; precision.hide_bfloat16(); "]
    warnings.simplefilter("ignore")
    dprior.deblur(plane(128)), dprior.deblur(stack(48), z_axis=0)  # Loads the networks.
    importing = functools.partial(subprocess.run, [sys.executable, "-c", "import torch"])
    print(f"Importing torch takes {seconds(importing)} s.\n")
    print("| job | side, or count | function | command | widget |\n|---|---|---|---|---|")
    viewer = napari.Viewer()
    for name, (sizes, jobs_for) in ROWS.items():
        if any(words in name for words in arguments.rows or [""]):
            times = []
            for size in sizes:
                with tempfile.TemporaryDirectory() as place:
                    optics_form.settings_path = functools.partial(Path, place, "optics.json")
                    times.append(
                        list(map(seconds, jobs_for(Doors(viewer, Path(place), flags), size)))
                    )
                    viewer.layers.clear()
            cells = [
                f"{small}; {large}" if small else "" for small, large in zip(*times, strict=True)
            ]
            print(f"| {name} | {sizes[0]}; {sizes[1]} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

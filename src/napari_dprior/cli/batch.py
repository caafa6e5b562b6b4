"""``dprior deblur``: each image in turn, going on past those that fail."""

import contextlib
import json
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from napari_dprior import drafts
from napari_dprior.arrays.stack import MIN_DEPTH, is_lazy
from napari_dprior.cli import console, kernels, outputs, reruns, summary
from napari_dprior.cli.clipping import in_dtype
from napari_dprior.cli.processing import restore
from napari_dprior.cli.sources import found_in, own_path
from napari_dprior.formats import imagej, reading, tiff_writing, zarr_writing
from napari_dprior.formats.kernel_file import Kernel
from napari_dprior.formats.picture import Picture
from napari_dprior.options import Options
from napari_dprior.pipeline.jobs import check_options

Report = Callable[[float], None]


@dataclass(frozen=True)
class Batch:
    """The settings of one command."""

    folder: Path
    options: Options
    kernels: Sequence[Path]
    """None of them, one, or one for each channel."""
    kernel_axes: str | None
    keep_dtype: bool
    overwrite: bool
    residual: bool

    def run(self, inputs: Sequence[Path]) -> int:
        """Deblur every image under `inputs`, and return how many failed."""
        check_options(self.options)
        kernel, table = self._kernel(), summary.Summary(self.folder)
        sources = found_in(inputs, table)
        _check_writable(self.folder)
        names, done = outputs.Names(self.folder, sources), set[Path]()
        with console.progress_bar(len(sources)) as bar:
            for number, (source, subfolder) in enumerate(sources.items()):

                def report(fraction: float, number: int = number) -> None:
                    bar.update(max(0, min(number + fraction, len(sources) - 1e-9) - bar.n))

                if source in done:
                    console.say(f"{source}: part of a set of files that is read as one")
                    continue
                with console.notices(source), table.noting_errors(source, ""):
                    for entry in reading.entries(source):
                        done.update(map(own_path, entry.members))
                        given = reruns.Inputs(entry, kernel)
                        with (
                            table.noting_errors(source, entry.place),
                            names.claimed(
                                source, subfolder, entry.place, given.has_same_data
                            ) as job,
                        ):
                            table.add_result(job, self._process(job, given, report))
                report(1)
        console.say(f"dprior: {table} {table.write()}")
        return table.inputs[summary.FAILED]

    def _kernel(self) -> Kernel | None:
        if not self.kernels:
            if self.kernel_axes:
                raise ValueError("--kernel-axes describes a kernel. Give one with --kernel.")
            return None
        if self.options.optics:
            raise ValueError("The optics are for estimating a PSF. Leave them or --kernel out.")
        return kernels.read(self.kernels, self.kernel_axes, self.options.z_axis is not None)

    def _process(
        self, job: outputs.Outputs, inputs: reruns.Inputs, report: Report
    ) -> dict[str, Any] | None:
        """Write the results that are missing and return their record, or None if none is."""
        kernel = inputs.kernel
        parts = [*outputs.PARTS[: 1 if kernel else 3], *(["residual"] if self.residual else [])]
        if foreign := job.foreign_files(parts):
            raise ValueError(
                f"{foreign[0]} is in the way, and no record claims it as a result. "
                "Move it, or choose another folder."
            )
        asked = reruns.request(job.source, self.options, kernel, self.keep_dtype)
        owned = job.owned_parts()
        if owned and not self.overwrite and (difference := inputs.difference(job, asked)):
            raise ValueError(
                f"Results named {job.stem.name} exist, from {difference}. "
                "Add --overwrite, or choose another folder."
            )
        given = set(map(outputs.real, self.kernels))
        outdated = [part for part in owned if self.overwrite and job.path(part) not in given]
        missing = [part for part in parts if part in outdated or not job.path(part).exists()]
        if not missing:
            return None
        picture = inputs.entry.open()
        self._check_room(picture, missing)
        if self.options.z_axis is None and picture.length("Z") >= MIN_DEPTH:
            hint = "a z-stack, restored plane by plane. Add --3d to put light back in its plane."
            console.say(f"{summary.label(job.source, job.place)}: {hint}")
        origin: dict[str, Any] = job.origin | {"request": asked, "inputs": inputs.fingerprint()}
        origin["parts"] = [
            p for p in outputs.PARTS if p in parts or (p in owned and p not in outdated)
        ]
        if names := list(map(str, self.kernels)):
            origin["kernel"] = names if len(names) > 1 else names[0]
        share = 0.3 if is_lazy(picture.array) else 1
        results = restore(
            picture, self.options, kernel, self.residual, origin, lambda done: report(share * done)
        )

        def report_writing(done: float) -> None:
            report(share + (1 - share) * done)

        with (
            self._finished(results, picture, job, report_writing) as note,
            drafts.drafted(job.record_path, *map(job.path, missing)) as (first, *others),
        ):
            first.write_text(json.dumps(note, indent=2), "utf-8")
            for part, draft in zip(missing, others, strict=True):
                writer = zarr_writing if results[part].flavour == "zarr" else tiff_writing
                writer.write(draft, results[part], report_writing)
            # They go first, so that an interruption never leaves old results with the new record.
            for part in outdated:
                drafts.discard(job.path(part))
        return note

    @contextlib.contextmanager
    def _finished(
        self, results: dict[str, Picture], source: Picture, job: outputs.Outputs, report: Report
    ) -> Iterator[dict[str, Any]]:
        """Give the latent image the values that are written, and yield its record."""
        latent = results["deblurred"]
        if not self.keep_dtype:
            results["deblurred"] = imagej.in_true_values(latent)
            yield latent.record or {}
            return
        dtype = source.array.dtype
        with in_dtype(latent, dtype, job.path("deblurred"), report) as (converted, clipped):
            if clipped["pixels"]:
                warnings.warn(
                    f"--keep-dtype clipped {100 * clipped['light']:.2g}% of the light of "
                    f"{job.stem.name}, in {100 * clipped['pixels']:.2g}% of its pixels, to fit "
                    f"{dtype.name}. Leave the flag out to measure intensities.",
                    stacklevel=2,
                )
            for part, picture in (results | {"deblurred": converted}).items():
                results[part] = replace(
                    picture, record={**(picture.record or {}), "clipped": clipped}
                )
            yield results["deblurred"].record or {}

    def _check_room(self, picture: Picture, parts: Sequence[str]) -> None:
        kept = picture.array.dtype.itemsize + (4 if is_lazy(picture.array) else 0)
        sizes = {"deblurred": kept if self.keep_dtype else 4, "kernel": 0}
        needed = int(picture.array.size) * sum(sizes.get(part, 4) for part in parts)
        if needed > (free := shutil.disk_usage(self.folder).free):
            raise ValueError(
                f"Its results need {needed / 1e9:,.1f} GB, and the disk has {free / 1e9:,.1f} GB "
                "free. Choose a folder on a larger disk."
            )


def _check_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(
            f"Results cannot be written to {folder} ({error.strerror}). Choose another folder."
        ) from error

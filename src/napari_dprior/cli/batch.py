"""``dprior deblur``: each image in turn, going on past those that fail."""

import json
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from napari_dprior import drafts
from napari_dprior.arrays.stack import MIN_DEPTH, is_lazy
from napari_dprior.cli import console, outputs, reruns, summary
from napari_dprior.cli.processing import in_dtype, restore
from napari_dprior.formats import imagej, kernel_file, reading, tiff_writing, zarr_writing
from napari_dprior.formats.entry import Entry
from napari_dprior.formats.kernel_file import Kernel
from napari_dprior.formats.picture import Picture
from napari_dprior.options import Options
from napari_dprior.pipeline.jobs import check_options

Report = Callable[[float], None]
_FAILED = "failed"


@dataclass(frozen=True)
class Batch:
    """The settings of one command."""

    folder: Path
    options: Options
    kernel: Path | None
    kernel_axes: str | None
    keep_dtype: bool
    overwrite: bool
    residual: bool

    def run(self, inputs: Sequence[Path]) -> int:
        """Deblur every image under `inputs`, and return how many failed."""
        check_options(self.options)
        kernel, table = self._kernel(), summary.Summary(self.folder)
        sources = _sources(inputs, table)
        names, done = outputs.Names(self.folder, sources), set[Path]()
        self.folder.mkdir(parents=True, exist_ok=True)
        with console.progress_bar(len(sources)) as bar:
            for number, (source, subfolder) in enumerate(sources.items()):

                def report(fraction: float, number: int = number) -> None:
                    bar.update(max(0, min(number + fraction, len(sources) - 1e-9) - bar.n))

                if source in done:
                    console.say(f"{source}: part of a set of files that is read as one")
                    continue
                with console.notices(source):
                    try:
                        for entry in reading.entries(source):
                            done.update(member.resolve() for member in entry.members)
                            job = names.assign(source, subfolder, entry.place)
                            self._attempt(job, entry, kernel, table, report)
                    except ValueError as error:
                        _fail(source, "", error, table)
                report(1)
        console.say(f"dprior: {table} Each plane has a row in {table.write()}")
        return table.inputs[_FAILED]

    def _kernel(self) -> Kernel | None:
        if self.kernel is None:
            if self.kernel_axes:
                raise ValueError("--kernel-axes describes a kernel. Give one with --kernel.")
            return None
        if self.residual:
            raise ValueError("--residual belongs to a blind run. Leave it or --kernel out.")
        if self.options.optics:
            raise ValueError("The optics are for estimating a PSF. Leave them or --kernel out.")
        with console.notices(self.kernel):
            kernel = kernel_file.read_kernel(self.kernel)
        if self.kernel_axes:
            return replace(
                kernel, axes=kernel_file.checked_axes(self.kernel_axes, kernel.values.shape)
            )
        return kernel

    def _attempt(
        self,
        job: outputs.Outputs,
        entry: Entry,
        kernel: Kernel | None,
        table: summary.Summary,
        report: Report,
    ) -> None:
        try:
            note = self._process(job, entry, kernel, report)
        except Exception as error:  # Lazy files can fail in any decoder, at any time.
            _fail(job.source, job.place, error, table)
            return
        outcome = summary.in_words(note) if note else "skipped, already done"
        console.say(f"{_label(job.source, job.place)}: {outcome}")
        table.add_result(
            job, note or job.earlier_record() or {}, "done" if note else "already done"
        )

    def _process(
        self, job: outputs.Outputs, entry: Entry, kernel: Kernel | None, report: Report
    ) -> dict[str, Any] | None:
        """Write the results that are missing, and return their record."""
        parts = outputs.PARTS[: 1 if kernel is not None else 4 if self.residual else 3]
        missing = [part for part in parts if self.overwrite or not job.path(part).exists()]
        asked = reruns.request(job.source, self.options, kernel, self.keep_dtype)
        inputs, replaces_ours = reruns.Inputs(entry, kernel), job.earlier_record() is not None
        taken = not self.overwrite and (len(missing) < len(parts) or job.record_path.exists())
        if taken and (difference := inputs.difference(job, asked)):
            raise ValueError(
                f"Results named {job.stem.name} exist, from {difference}. "
                "Add --overwrite, or choose another folder."
            )
        if not missing:
            return None
        picture = entry.open()
        self._check_room(picture, missing)
        if self.options.z_axis is None and picture.length("Z") >= MIN_DEPTH:
            hint = "a z-stack, restored plane by plane. Add --3d to put light back in its plane."
            console.say(f"{_label(job.source, job.place)}: {hint}")
        origin = {"source": str(job.source), "request": asked, "inputs": inputs.fingerprint()}
        origin |= {"place": job.place} if job.place else {}
        origin |= {"kernel": str(self.kernel)} if kernel else {}
        share = 0.3 if is_lazy(picture.array) else 1
        results = restore(picture, self.options, kernel, origin, lambda done: report(share * done))
        latent = results["deblurred"]
        results["deblurred"] = (
            in_dtype(latent, picture.array.dtype)
            if self.keep_dtype
            else imagej.in_true_values(latent)
        )
        job.stem.parent.mkdir(parents=True, exist_ok=True)
        with drafts.drafted(job.record_path, *map(job.path, missing)) as (first, *others):
            first.write_text(json.dumps(latent.record, indent=2), "utf-8")
            for part, draft in zip(missing, others, strict=True):
                writer = zarr_writing if results[part].flavour == "zarr" else tiff_writing
                writer.write(draft, results[part], lambda done: report(share + (1 - share) * done))
        if self.overwrite and replaces_ours and "residual" not in parts:
            drafts.discard(job.path("residual"))  # It describes the result just replaced.
        return latent.record

    def _check_room(self, picture: Picture, parts: Sequence[str]) -> None:
        sizes = {"deblurred": picture.array.dtype.itemsize if self.keep_dtype else 4, "kernel": 0}
        needed = int(picture.array.size) * sum(sizes.get(part, 4) for part in parts)
        if needed > (free := shutil.disk_usage(self.folder).free):
            raise ValueError(
                f"Its results need {needed / 1e9:,.1f} GB, and the disk has {free / 1e9:,.1f} GB "
                "free. Choose a folder on a larger disk."
            )


def _sources(inputs: Sequence[Path], table: summary.Summary) -> dict[Path, Path]:
    """Return the subfolder that each image was found in, and name the files passed over."""
    found: dict[Path, Path] = {}
    for given in inputs:
        for path in reading.walk(given):
            if path == given:
                found.setdefault(path.resolve(), Path())
            elif outputs.is_result(path) or path.name.startswith(summary.NAME):
                continue
            elif reading.is_image(path):
                found.setdefault(path.resolve(), path.parent.relative_to(given))
            else:
                reason = "a link to a folder" if path.is_dir() else "not an image of a known format"
                console.say(f"{path}: skipped, {reason}", error=True)
                table.add_other(path.absolute(), "", "skipped", f"It is {reason}.")
    if not found:
        raise ValueError("No images were found. Give TIFF, PNG, JPEG or OME-Zarr, or their folder.")
    return found


def _fail(source: Path, place: str, error: Exception, table: summary.Summary) -> None:
    console.say(f"{_label(source, place)}: failed. {error}", error=True)
    table.add_other(source, place, _FAILED, str(error))


def _label(source: Path, place: str) -> str:
    return f"{source} ({place})" if place else str(source)

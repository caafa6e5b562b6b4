"""A batch: each image in turn, going on past those that fail."""

import contextlib
import functools
import json
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from napari_dprior import drafts
from napari_dprior.arrays.stack import MIN_DEPTH, is_lazy
from napari_dprior.batches import outputs, reruns, summary
from napari_dprior.batches.clipping import in_dtype
from napari_dprior.batches.listening import Listener
from napari_dprior.batches.processing import restore
from napari_dprior.batches.sources import found_in, own_path
from napari_dprior.formats import imagej, reading, tiff_writing, zarr_writing
from napari_dprior.formats.picture import Picture
from napari_dprior.formats.protocol import Protocol
from napari_dprior.pipeline.preparing import check_options
from napari_dprior.result import CancelledError

Report = Callable[[float], None]


@dataclass(frozen=True)
class Batch:
    """What the command and the Batch widget run."""

    folder: Path
    protocol: Protocol
    overwrite: bool
    listener: Listener

    def run(self, inputs: Sequence[Path]) -> summary.Summary:
        """Deblur every image under `inputs`. A cancelled run still sums up what it has done."""
        check_options(self.protocol.options)
        table = summary.Summary(self.folder, self.listener)
        sources = found_in(inputs, table)
        _check_writable(self.folder)
        try:
            self._run_each(sources, table)
        except CancelledError:
            table.write()
            raise
        self.listener.progress(len(sources), len(sources))
        table.write()
        return table

    def _run_each(self, sources: Mapping[Path, Path], table: summary.Summary) -> None:
        listener = self.listener
        names, done = outputs.Names(self.folder, sources, listener.say), set[Path]()
        for number, (source, subfolder) in enumerate(sources.items()):

            def report(fraction: float, number: int = number) -> None:
                listener.check()
                listener.progress(min(number + fraction, len(sources) - 1e-6), len(sources))

            report(0)
            if source in done:
                listener.say(f"{source}: part of a set of files that is read as one")
                continue
            with listener.notices(source) as heard, table.noting_errors(source, ""):
                for entry in reading.entries(source):
                    done.update(map(own_path, entry.members))
                    once = replace(entry, open=functools.cache(entry.open))
                    given = reruns.Inputs(once, self.protocol.kernel)
                    with (
                        table.noting_errors(source, entry.place),
                        names.claimed(source, subfolder, entry.place, given.has_same_data) as job,
                    ):
                        table.add_result(job, self._process(job, given, report, heard), once)
                    heard.clear()

    def _process(
        self, job: outputs.Outputs, inputs: reruns.Inputs, report: Report, heard: list[str]
    ) -> dict[str, Any] | None:
        """Write the results that are missing and return their record, or None if none is.

        The warnings that are `heard` meanwhile go into the record.
        """
        protocol = self.protocol
        parts = [
            *outputs.PARTS[: 1 if protocol.kernel else 3],
            *(["residual"] if protocol.residual else []),
        ]
        if foreign := job.foreign_files(parts):
            raise ValueError(
                f"{foreign[0]} is in the way, and no record claims it as a result. "
                "Move it, or choose another folder."
            )
        asked = reruns.request(job.source, protocol)
        owned = job.owned_parts()
        if owned and not self.overwrite and (difference := inputs.difference(job, asked)):
            raise ValueError(
                f"Results named {job.stem.name} exist, from {difference}. "
                "Add --overwrite, or choose another folder."
            )
        given = set(map(outputs.real, protocol.kernel_files))
        outdated = [part for part in owned if self.overwrite and job.path(part) not in given]
        missing = [part for part in parts if part in outdated or not job.path(part).exists()]
        if not missing:
            return None
        picture = inputs.entry.open()
        self._check_room(picture, missing)
        if not protocol.in_3d and picture.length("Z") >= MIN_DEPTH:
            hint = "a z-stack, restored plane by plane. Add --3d to put light back in its plane."
            self.listener.say(f"{summary.label(job.source, job.place)}: {hint}")
        origin: dict[str, Any] = job.origin | {"request": asked, "inputs": inputs.fingerprint()}
        origin["parts"] = [
            p for p in outputs.PARTS if p in parts or (p in owned and p not in outdated)
        ]
        if names := [str(path.absolute()) for path in protocol.kernel_files]:
            origin["kernel"] = names if len(names) > 1 else names[0]
        if protocol.kernel_axes:
            origin["given_axes"] = protocol.kernel_axes
        share = 0.3 if is_lazy(picture.array) else 1
        results = restore(
            picture, protocol, origin, lambda done: report(share * done), self.listener.cancel
        )

        def report_writing(done: float) -> None:
            report(share + (1 - share) * done)

        with (
            self._finished(results, picture, job, report_writing) as more,
            drafts.drafted(job.record_path, *map(job.path, missing)) as (first, *others),
        ):
            more = more | {"warnings": list(heard)}
            note = {**(results["deblurred"].record or {}), **more}
            first.write_text(json.dumps(note, indent=2), "utf-8")
            for part, draft in zip(missing, others, strict=True):
                made = replace(results[part], record={**(results[part].record or {}), **more})
                writer = zarr_writing if made.flavour == "zarr" else tiff_writing
                writer.write(draft, made, report_writing)
            # They go first, so that an interruption never leaves old results with the new record.
            for part in outdated:
                drafts.discard(job.path(part))
        return note

    @contextlib.contextmanager
    def _finished(
        self, results: dict[str, Picture], source: Picture, job: outputs.Outputs, report: Report
    ) -> Iterator[dict[str, Any]]:
        """Give the latent image the values that are written, and yield what its record gains."""
        latent = results["deblurred"]
        if not self.protocol.keep_dtype:
            results["deblurred"] = imagej.in_true_values(latent)
            yield {}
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
            results["deblurred"] = converted
            yield {"clipped": clipped}

    def _check_room(self, picture: Picture, parts: Sequence[str]) -> None:
        kept = picture.array.dtype.itemsize + (4 if is_lazy(picture.array) else 0)
        sizes = {"deblurred": kept if self.protocol.keep_dtype else 4, "kernel": 0}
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

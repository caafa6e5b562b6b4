"""The work on one image of a batch: check what is there, restore, and write what is missing."""

import contextlib
import json
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from napari_dprior import drafts
from napari_dprior.batch import outputs, reruns, summary
from napari_dprior.batch.experiment import Member
from napari_dprior.batch.figures import Figure, draw_figures
from napari_dprior.batch.processing import convert_dtype, job_for, restore
from napari_dprior.batch.summary import Listener
from napari_dprior.io import imagej, tiff_writing
from napari_dprior.io.entry import NoImageError, cause_of
from napari_dprior.io.image import Image
from napari_dprior.io.protocol import Protocol
from napari_dprior.io.stack import MIN_DEPTH, is_lazy
from napari_dprior.notices import Routine, warn
from napari_dprior.pipeline.sharing import SharedBlurs
from napari_dprior.progress import CancelledError, Monitor


@dataclass
class Done(Listener):
    """What comes back of an image: its record, its messages, and the report's small pictures."""

    note: dict[str, Any] | None = None
    lines: list[tuple[str, bool]] = field(default_factory=list)
    figures: list[Figure] | str | None = None
    """Or why they could not be drawn. None if the report has them already."""
    failure: Exception | None = None

    def say(self, line: str, *, error: bool = False) -> None:
        self.lines.append((line, error))


@dataclass(frozen=True)
class Work:
    """It can be pickled, so that a cluster's worker can do it."""

    folder: Path
    protocol: Protocol
    overwrite: bool
    shared: SharedBlurs | None = None
    """The blurs of the images that were taken alike, if the files share any."""

    def process(self, member: Member, job: outputs.Outputs, drawn: bool, monitor: Monitor) -> Done:
        """Do one image. It is `drawn` if the report shows the result that is there now."""
        done = Done()
        with done.notices(job.source) as heard:
            try:
                for warning in member.warnings:
                    warn(warning)
                monitor.report(0)
                job.discard_abandoned()
                inputs = reruns.Inputs.of(member.entry(), self.protocol.kernel)
                done.note = self._write(job, inputs, done, monitor, heard)
                job.discard_abandoned()  # Blocks that a killed worker gave out may have come late.
                if done.note or not drawn:
                    note = done.note or job.earlier_record() or {}
                    done.figures = draw_figures(job, note, inputs.entry)
            except CancelledError:
                raise
            except Exception as error:  # Not every error can be pickled.
                kind = NoImageError if isinstance(error, NoImageError) else ValueError
                done.failure = kind(cause_of(error))
        return done

    def _write(
        self,
        job: outputs.Outputs,
        inputs: reruns.Inputs,
        listener: Listener,
        monitor: Monitor,
        heard: list[str],
    ) -> dict[str, Any] | None:
        """Write the results that are missing and return their record, or None if none is.

        The warnings that are `heard` meanwhile go into the record.
        """
        protocol = self.protocol
        parts = [
            *outputs.PARTS[: 1 if protocol.kernel else 3],
            *(["residual"] if protocol.options.residual else []),
        ]
        if foreign := job.foreign_files(parts):
            raise _in_the_way(foreign[0])
        asked = reruns.request(job.source, protocol, job.earlier_record())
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
        for path in map(job.path, outdated):
            drafts.check_replaceable(path, by_store=outputs.is_store(path))
        picture = inputs.entry.open()
        self._check_room(picture, missing)
        task = job_for(picture, protocol)
        decided = protocol.options.updated(in_3d=task.options.in_3d)
        asked = reruns.request(job.source, replace(protocol, options=decided))
        if (
            protocol.options.in_3d == "auto"
            and not decided.in_3d
            and picture.length("Z") >= MIN_DEPTH
        ):
            hint = "a z-stack, restored plane by plane. Add --3d to put light back in its plane."
            listener.say(f"{summary.label(job.source, job.place)}: {hint}")
        origin: dict[str, Any] = job.origin | {"request": asked, "inputs": inputs.fingerprint()}
        origin["parts"] = [
            p for p in outputs.PARTS if p in parts or (p in owned and p not in outdated)
        ]
        if names := [str(path.absolute()) for path in protocol.kernel_files]:
            origin["kernel"] = names if len(names) > 1 else names[0]
        if protocol.kernel_axes:
            origin["given_axes"] = protocol.kernel_axes
        share = 0.3 if is_lazy(picture.array) else 1
        results = restore(task, protocol, self.shared, origin, monitor.span(0, share))
        report_writing = monitor.span(share, 1).report
        with self._finished(results, picture, job, report_writing) as more:
            new = {part: job.new_path(part, results[part]) for part in missing}
            old = {part: job.path(part) for part in owned}
            for part, path in new.items():
                if path != old.get(part) and os.path.lexists(path):
                    raise _in_the_way(path)
            files = outputs.listed((old | new)[part] for part in origin["parts"])
            more = more | {"files": files, "warnings": list(heard)}
            if routine := [text for text in heard if isinstance(text, Routine)]:
                more["routine_warnings"] = routine
            note = {**(results["deblurred"].record or {}), **more}
            name = job.stem.parent.relative_to(outputs.real(self.folder)) / job.source.name
            grown = [plate for part in missing if (plate := job.plate(part))]
            if any(map(outputs.is_store, new.values())):
                from napari_dprior.io import ome_zarr  # Importing zarr would delay every command.
            for plate in grown:
                ome_zarr.update_plate(plate, job.source, job.field)
            with drafts.drafted(job.record_path, *new.values()) as (first, *others):
                first.write_text(json.dumps(note, indent=2), "utf-8")
                for part, draft in zip(missing, others, strict=True):
                    own = {**(results[part].record or {}), **more, "source": name.as_posix()}
                    writer = ome_zarr if outputs.is_store(new[part]) else tiff_writing
                    writer.write(draft, replace(results[part], record=own), report_writing)
                # They go first, so an interruption never leaves old results with the new record.
                for part in outdated:
                    drafts.discard(old[part])
            for plate in grown:
                ome_zarr.update_plate(plate, job.source, job.field)
        return note

    @contextlib.contextmanager
    def _finished(
        self,
        results: dict[str, Image],
        source: Image,
        job: outputs.Outputs,
        report: Callable[[float], None],
    ) -> Iterator[dict[str, Any]]:
        """Give the latent image the values that are written, and yield what its record gains."""
        latent = results["deblurred"]
        if not self.protocol.options.keep_dtype:
            results["deblurred"] = imagej.in_true_values(latent)
            yield {}
            return
        dtype = source.array.dtype
        with convert_dtype(latent, dtype, job.path("deblurred"), report) as (converted, clipped):
            if clipped["pixels"]:
                warn(
                    f"--keep-dtype clipped {100 * clipped['light']:.2g}% of the light of "
                    f"{job.stem.name}, in {100 * clipped['pixels']:.2g}% of its pixels, to fit "
                    f"{dtype.name}. Leave the flag out to measure intensities."
                )
            results["deblurred"] = converted
            yield {"clipped": clipped}

    def _check_room(self, picture: Image, parts: Sequence[str]) -> None:
        kept = picture.array.dtype.itemsize + (4 if is_lazy(picture.array) else 0)
        sizes = {"deblurred": kept if self.protocol.options.keep_dtype else 4, "kernel": 0}
        needed = int(picture.array.size) * sum(sizes.get(part, 4) for part in parts)
        if needed > (free := shutil.disk_usage(self.folder).free):
            raise ValueError(
                f"Its results need {needed / 1e9:,.1f} GB, and the disk has {free / 1e9:,.1f} GB "
                "free. Choose a folder on a larger disk."
            )


def _in_the_way(path: Path) -> ValueError:
    return ValueError(
        f"{path} is in the way, and no record claims it as a result. "
        "Move it, or choose another folder."
    )

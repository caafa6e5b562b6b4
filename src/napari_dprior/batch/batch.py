"""A batch: each image in turn, going on past those that fail."""

import contextlib
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from napari_dprior import drafts
from napari_dprior.batch import experiment, outputs, page, reruns, summary
from napari_dprior.batch.executor import Executor
from napari_dprior.batch.experiment import Member
from napari_dprior.batch.outputs import own_path
from napari_dprior.batch.summary import Listener
from napari_dprior.batch.table import NAME as TABLE_NAME
from napari_dprior.batch.table import finished_in
from napari_dprior.batch.work import Done, Work
from napari_dprior.io import ndtiff, reading, sequences, vendors
from napari_dprior.io.protocol import Protocol
from napari_dprior.networks.weight_files import BUNDLED_CLASSIFIERS
from napari_dprior.pipeline import sharing
from napari_dprior.pipeline.job import check_options
from napari_dprior.progress import CancelledError, Monitor, Progress


def find_inputs(inputs: Sequence[Path], table: summary.Summary) -> dict[Path, Path]:
    """Return the subfolder that each image was found in, and note what is passed over."""
    found: dict[Path, Path] = {}
    for given in inputs:
        for path, obstacle in reading.walk(given):
            subfolder = Path() if path == given else path.parent.relative_to(given)
            table.subfolders.setdefault(own_path(path), subfolder)
            if obstacle:
                table.add_other(own_path(path), "", summary.FAILED, obstacle)
            elif sequences.is_thumbnail(path) and list(inputs) != [path]:
                table.add_other(own_path(path), "", summary.SKIPPED, "It is a thumbnail.")
            elif path == given:
                found.setdefault(own_path(path), subfolder)
            elif (
                outputs.is_result(path)
                or path.name.startswith((TABLE_NAME, page.NAME, sharing.SHARED_FILE))
                or vendors.is_companion(path)
                or path.name == ndtiff.INDEX
            ):
                continue
            elif reading.is_image(path):
                found.setdefault(own_path(path), subfolder)
            else:
                what = (
                    "a link that leads to no image"
                    if path.is_symlink()
                    else "not an image of a known format"
                )
                table.add_other(own_path(path), "", summary.SKIPPED, f"It is {what}.")
    if not found and not table.inputs[summary.FAILED]:
        raise ValueError("No images were found. Give TIFF, PNG, JPEG or OME-Zarr, or their folder.")
    return found


@dataclass(frozen=True)
class Batch:
    """What the command and the Batch widget run."""

    folder: Path
    protocol: Protocol
    overwrite: bool
    listener: Listener
    scheduler: str | None = None
    """The address of a dask scheduler, whose workers do the work."""
    pattern: str | None = None
    """How the names of a plane to a file give its indices, if not by a usual scheme."""

    def run(self, inputs: Sequence[Path], monitor: Monitor) -> summary.Summary:
        """Deblur every image under `inputs`. A cancelled run still sums up what it has done."""
        check_options(self.protocol.options)
        table = summary.Summary(self.folder, self.listener)
        sources = find_inputs(inputs, table)
        _check_writable(self.folder)
        try:
            # The names stay claimed until the workers have stopped and removed their drafts.
            with contextlib.ExitStack() as claims, contextlib.closing(self._executor()) as executor:
                members = list(experiment.list_members(sources, self.pattern, table, monitor))
                work = executor.share(self._work(members, executor, monitor.span(0, 0)))
                queue = _Queue(executor, table, monitor, len(members))
                claims.callback(queue.release)
                self._start_each(members, sources, work, queue)
                queue.drain()
        except CancelledError:
            table.write()
            raise
        monitor.forward(Progress(fraction=1))
        table.write()
        return table

    def _executor(self) -> Executor:
        if self.scheduler is None:
            return Executor()
        try:
            from napari_dprior.batch.cluster import Cluster
        except ModuleNotFoundError as error:
            raise ImportError(
                f'--scheduler needs {error.name}. Run: pip install "napari-dprior[cluster]"'
            ) from error
        return Cluster(self.scheduler, self.listener)

    def _work(self, members: Sequence[Member], executor: Executor, monitor: Monitor) -> Work:
        """Settle what all the images have in common. Paths are spelled out for other machines."""
        options, kernel = self.protocol.options, self.protocol.kernel
        if self.scheduler and options.model not in BUNDLED_CLASSIFIERS:
            options = options.updated(model=Path(options.model).absolute())
        protocol = replace(
            self.protocol,
            options=options,
            kernel=kernel and experiment.name_channels(kernel, members),
            kernel_files=tuple(path.absolute() for path in self.protocol.kernel_files),
        )
        work = Work(outputs.real(self.folder), protocol, self.overwrite)
        if kernel or options.shared_kernel != "auto" or not options.shares_kernels:
            return work
        known = {} if self.overwrite else sharing.load_shared(self.folder)
        done = set() if self.overwrite else finished_in(self.folder)
        new = [one for one in members if (str(one.source), one.place) not in done]
        future = executor.submit(experiment.estimate_shared, new, protocol, known, monitor=monitor)
        while not future.done():
            monitor.check()
            executor.wait()
        if kept := {key: blurs for key, blurs in future.result().items() if blurs}:
            sharing.save_shared(self.folder, kept)
        return replace(work, shared=known | future.result())

    def _start_each(
        self, members: Sequence[Member], sources: Mapping[Path, Path], work: Any, queue: "_Queue"
    ) -> None:
        def before_waiting(line: str) -> None:
            self.listener.say(line)
            queue.drain()  # The other run may be waiting for an image that this one holds.

        names = outputs.Names(self.folder, sources, before_waiting)
        for member in members:
            source, sequence, subfolder = member.source, member.sequence, sources[member.source]
            if sequence:
                levels = len(source.parent.relative_to(sequence.folder).parts)
                subfolder = Path(*subfolder.parts[: max(0, len(subfolder.parts) - levels)])
            queue.drain(max(0, queue.executor.width - 1))
            with queue.table.noting_errors(source, member.place), contextlib.ExitStack() as claim:
                entry = member.entry()
                has_same_data = reruns.Inputs(entry, None).has_same_data
                more = member.place, has_same_data, sequence, entry.field
                job = claim.enter_context(names.claimed(source, subfolder, *more))
                queue.start(work, member, job, claim)


@dataclass
class _Queue:
    """The images that are under way, each with the claim on its name."""

    executor: Executor
    table: summary.Summary
    monitor: Monitor
    count: int
    _running: dict[Future[Done], tuple[outputs.Outputs, contextlib.ExitStack]] = field(
        default_factory=dict
    )
    _fractions: dict[Path, float] = field(default_factory=dict)

    def start(
        self, work: Any, member: Member, job: outputs.Outputs, claim: contextlib.ExitStack
    ) -> None:
        monitor = Monitor(self.monitor.check, lambda told: self._advance(job, told.fraction))
        future = self.executor.submit(
            Work.process,
            *(work, member, job, self.table.page.has_pictures(job)),
            monitor=monitor,
            paths=(job.source, job.stem.parent),
        )
        self._running[future] = job, claim.pop_all()
        self._enter_finished()

    def drain(self, left: int = 0) -> None:
        """Wait until no more than so many are under way."""
        self.monitor.check()
        while len(self._running) > left:
            self.executor.wait()
            self._enter_finished()
            self.monitor.check()

    def release(self) -> None:
        for _, claim in self._running.values():
            claim.close()

    def _advance(self, job: outputs.Outputs, fraction: float) -> None:
        self._fractions[job.stem] = max(fraction, self._fractions.get(job.stem, 0))
        self.monitor.forward(
            Progress(fraction=min(sum(self._fractions.values()) / self.count, 0.999))
        )

    def _enter_finished(self) -> None:
        for future in [future for future in self._running if future.done()]:
            job, claim = self._running.pop(future)
            with claim, self.table.noting_errors(job.source, job.place):
                done = future.result()
                for line, is_error in done.lines:
                    self.table.listener.say(line, error=is_error)
                if done.failure:
                    raise done.failure
                if done.figures is not None:
                    self.table.page.add_pictures(job, done.figures)
                self.table.add_result(job, done.note)
            self._advance(job, 1)


def _check_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # On Windows, `tempfile` tries a denied folder again without end.
        with drafts.scratch(folder / "dprior") as probe:
            probe.touch()
    except OSError as error:
        raise ValueError(
            f"Results cannot be written to {folder} ({error.strerror}). Choose another folder."
        ) from error

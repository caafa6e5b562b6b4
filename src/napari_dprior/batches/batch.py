"""A batch: each image in turn, going on past those that fail."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from napari_dprior import drafts
from napari_dprior.batches import experiment, outputs, reruns, summary
from napari_dprior.batches.experiment import Member
from napari_dprior.batches.listening import Listener
from napari_dprior.batches.runners import Here, Runner
from napari_dprior.batches.sources import found_in, in_reading_order, later_files, own_path
from napari_dprior.batches.table import finished_in
from napari_dprior.batches.work import Work
from napari_dprior.formats import reading, sequences
from napari_dprior.formats.entry import Entry
from napari_dprior.formats.protocol import Protocol
from napari_dprior.networks.weight_files import BUNDLED_CLASSIFIERS
from napari_dprior.pipeline import stored_blurs
from napari_dprior.pipeline.preparing import check_options
from napari_dprior.result import CancelledError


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

    def run(self, inputs: Sequence[Path]) -> summary.Summary:
        """Deblur every image under `inputs`. A cancelled run still sums up what it has done."""
        check_options(self.protocol.options)
        table = summary.Summary(self.folder, self.listener)
        sources = found_in(inputs, table)
        joined = {one.first: one for one in sequences.found_among(sources, self.pattern)}
        _check_writable(self.folder)
        try:
            with contextlib.closing(self._runner(table, len(sources))) as runner:
                members = experiment.members_of(sources, joined)
                runner.prepare(self._work(members, runner))
                self._run_each(sources, joined, table, runner)
                runner.finish()
        except CancelledError:
            table.write()
            raise
        self.listener.progress(len(sources), len(sources))
        table.write()
        return table

    def _work(self, members: Iterator[Member], runner: Runner) -> Work:
        """Settle what all the images have in common. Paths are spelled out for other machines."""
        protocol, model = self.protocol, self.protocol.options.model
        model = (
            model
            if model in BUNDLED_CLASSIFIERS or not self.scheduler
            else str(Path(model).absolute())
        )
        protocol = replace(
            protocol,
            options=replace(protocol.options, model=model),
            kernel_files=tuple(path.absolute() for path in protocol.kernel_files),
        )
        work = Work(outputs.real(self.folder), protocol, self.overwrite)
        if protocol.kernel:
            return replace(
                work, protocol=replace(protocol, kernel=experiment.named(protocol.kernel, members))
            )
        if protocol.options.shared_kernel != "auto" or not protocol.options.shares_kernels:
            return work
        known = {} if self.overwrite else stored_blurs.stored_in(self.folder)
        done = set() if self.overwrite else finished_in(self.folder)
        new = [one for one in members if (str(one.source), one.place) not in done]
        found = (
            runner.call(partial(experiment.estimate_shared, new, protocol, known)) if new else {}
        )
        if kept := {key: blurs for key, blurs in found.items() if blurs}:
            stored_blurs.store_in(self.folder, kept)
        return replace(work, shared=known | dict(found))

    def _runner(self, table: summary.Summary, files: int) -> Runner:
        if self.scheduler is None:
            return Here(table, self.listener, files)
        try:
            from napari_dprior.batches.cluster import OnCluster
        except ModuleNotFoundError as error:
            raise ImportError(
                f'--scheduler needs {error.name}. Run: pip install "napari-dprior[cluster]"'
            ) from error
        return OnCluster(self.scheduler, table, self.listener, files)

    def _run_each(
        self,
        sources: Mapping[Path, Path],
        joined: Mapping[Path, sequences.Sequence],
        table: summary.Summary,
        runner: Runner,
    ) -> None:
        listener = self.listener

        def before_waiting(line: str) -> None:
            listener.say(line)
            runner.finish()  # The other run may be waiting for an image that this one holds.

        names, done = outputs.Names(self.folder, sources, before_waiting), set[Path]()
        later = later_files(joined)
        for number, source in enumerate(in_reading_order(sources, joined)):
            runner.reach(number)
            if source in done:
                if source not in later:
                    listener.say(f"{source}: part of a set of files that is read as one")
                continue
            with listener.notices(source) as heard, table.noting_errors(source, ""):
                sequence, subfolder = joined.get(source), sources[source]
                if sequence and (whole := sequence.entry()):
                    listener.say(f"{source}: read with {len(whole.members) - 1} other files as one")
                    entries: Iterable[Entry] = [whole]
                    levels = len(source.parent.relative_to(sequence.folder).parts)
                    subfolder = Path(*subfolder.parts[: max(0, len(subfolder.parts) - levels)])
                else:
                    sequence, entries = None, reading.entries(source)
                for entry in entries:
                    done.update(map(own_path, entry.members))
                    given = reruns.Inputs.of(entry, self.protocol.kernel)
                    with table.noting_errors(source, entry.place), contextlib.ExitStack() as claim:
                        claimed = names.claimed(
                            source,
                            subfolder,
                            entry.place,
                            given.has_same_data,
                            sequence,
                            entry.field,
                        )
                        runner.start(claim.enter_context(claimed), given, heard, claim)
                    heard.clear()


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

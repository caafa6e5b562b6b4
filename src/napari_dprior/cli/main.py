"""Flags and exit codes."""

import argparse
import contextlib
import dataclasses
import gc
import importlib
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from napari_dprior import api, drafts, optics
from napari_dprior.io import protocol as protocols
from napari_dprior.io import record
from napari_dprior.io.entry import cause_of
from napari_dprior.io.kernel_file import AXES_HELP
from napari_dprior.optics import MODALITIES, Optics
from napari_dprior.options import SETTINGS, Options, about, typed_value
from napari_dprior.progress import Monitor

_BAD_USE, _INTERRUPTED = 2, 130
# Each also has a --no- form, which overrides a protocol.
_SWITCH = argparse.BooleanOptionalAction


def program() -> int:
    """Run `main` as a process of its own."""
    _parser().parse_args()  # Help and bad flags need no torch.
    # Importing makes a million objects that live to the end. Searching them for garbage, again
    # and again and once more at the exit, would take a fifth of a short run.
    gc.disable()
    with contextlib.suppress(ImportError, OSError):  # `main` says what is wrong.
        api.require_torch()
        importlib.import_module("napari_dprior.batch.batch")
    gc.freeze()
    gc.enable()
    return main()


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand. Return 0, 1 if some files failed, or 2 if nothing could start."""
    arguments = _parser().parse_args(argv)
    try:
        api.require_torch()
        return int(arguments.run(arguments))
    except (ValueError, ImportError, OSError, MemoryError) as error:
        print(f"dprior: {cause_of(error)}", file=sys.stderr)
        return _BAD_USE
    except KeyboardInterrupt:
        more = " with --resume" if arguments.run is _train else ""
        print(f"dprior: interrupted. To go on, run the same command{more}.", file=sys.stderr)
        return _INTERRUPTED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="dprior", description="Remove an unknown blur.")
    parser.add_argument("--version", action="version", version=record.VERSION)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    view = commands.add_parser("view", help="open napari with the Deblur widget")
    view.add_argument("files", nargs="*", type=Path, metavar="FILE", help="default: a sample")
    view.set_defaults(run=_view)

    _add_deblur(commands.add_parser("deblur", help="deblur files, folders or OME-Zarr images"))
    _add_psf(commands.add_parser("psf", help="write the theoretical 3D PSF of a microscope"))
    _add_beads(commands.add_parser("beads", help="measure the PSF from a z-stack of beads"))
    _add_train(commands.add_parser("train", help="train a classifier on sharp images"))
    return parser


def _add_deblur(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", type=Path, metavar="INPUT", help="image files, stores or folders")
    add("-o", "--output", required=True, type=Path, metavar="FOLDER", help="where results go")
    add("--protocol", type=Path, metavar="FILE", help="or a run's record; flags override it")
    add("--pattern", metavar="REGEX", help="with groups z, c or t, to join files; '' joins none")
    for outer, name in SETTINGS.items():
        told, default = about(name), Options.model_fields[name].default
        form: dict[str, Any] = {"type": typed_value, "metavar": told.value}
        if not told.value:
            form = {"action": _SWITCH}
        elif name in ("channels", "model"):
            form["type"] = str
        if count := {"channels": "+", "region": 4}.get(name):
            form["nargs"] = count
        usual = f" Default: {default}." if default else ""
        add(f"--{outer.replace('_', '-')}", help=told.help + usual, **form)
    add(
        "--kernel",
        type=Path,
        action="append",
        metavar="TIFF",
        help="apply this kernel or PSF, and estimate none; repeat it for each channel",
    )
    add("--kernel-axes", metavar="AXES", help=f"if the kernel's file does not say: {AXES_HELP}")
    add("--overwrite", action="store_true", help="replace earlier results")
    add("--scheduler", metavar="ADDRESS", help="of a dask cluster, whose workers do the work")
    _add_optics(parser, "In 3D they are held. The default is the file's own, or else estimated.")
    parser.set_defaults(run=_deblur)


def _add_psf(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", required=True, type=Path, metavar="TIFF", help="the file to write")
    add("--like", type=Path, metavar="STACK", help="take the optics from this file's metadata")
    add("--depth", type=float, default=0.0, metavar="UM", help="of the focus (default: 0)")
    add("--shape", nargs=3, type=int, metavar=("Z", "Y", "X"), help="default: the PSF decides")
    add("--overwrite", action="store_true", help="replace TIFF if it exists")
    _add_optics(parser, "They override those of --like.")
    parser.set_defaults(run=_psf)


def _add_beads(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("stack", type=Path, metavar="STACK", help="sparse beads, in any number of channels")
    add("-o", "--output", required=True, type=Path, metavar="FOLDER", help="where NAME_psf goes")
    add("--diameter", type=float, default=0.0, metavar="UM", help="of the beads (default: points)")
    add("--overwrite", action="store_true", help="replace an earlier NAME_psf")
    _add_optics(parser, "They are held. The default is the file's own, or else estimated.")
    parser.set_defaults(run=_beads)


def _add_optics(parser: argparse.ArgumentParser, description: str) -> None:
    add = parser.add_argument_group("optics", description).add_argument
    for name, setting in optics.SETTINGS.items():
        count = "+" if name in optics.BY_CHANNEL else None
        add(
            f"--{name.replace('_', '-')}",
            type=float,
            nargs=count,
            metavar="X",
            help=f"{setting.label}: {setting.help}",
        )
    add("--modality", choices=MODALITIES, help="the kind of microscope")


def _add_train(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER", help="sharp TIFF, PNG or JPEG images")
    add("-o", "--output", required=True, type=Path, metavar="WEIGHTS", help="a .safetensors file")
    add(
        "--width",
        type=int,
        default=16,
        help="channels in the first layers (default: 16; paper: 64)",
    )
    add("--steps", type=int, default=7000, help="batches to train on (default: 7000)")
    add("--seed", type=int, default=0, help="of the split, the batches and the first weights")
    add("--start-from", metavar="MODEL", help="fine-tune narrow, wide or a file, at its own width")
    add("--device", default="auto", help="auto (default), cpu, cuda or mps")
    add("--resume", action="store_true", help="go on from the checkpoint beside WEIGHTS")
    add("--overwrite", action="store_true", help="replace WEIGHTS if it exists")
    parser.set_defaults(run=_train)


def _view(arguments: argparse.Namespace) -> int:
    from napari_dprior.cli.commands import view

    view(arguments.files)
    return 0


def _given(arguments: argparse.Namespace, kind: type) -> dict[str, Any]:
    """Return the flags that were set, of those that are a dataclass's fields."""
    values = {field.name: vars(arguments).get(field.name) for field in dataclasses.fields(kind)}
    return {name: value for name, value in values.items() if value is not None}


def _psf(arguments: argparse.Namespace) -> int:
    from napari_dprior.cli.commands import write_theoretical_psf

    more = arguments.like, arguments.shape, arguments.depth, arguments.overwrite
    print(write_theoretical_psf(arguments.output, _given(arguments, Optics), *more))
    return 0


def _beads(arguments: argparse.Namespace) -> int:
    from napari_dprior.cli.commands import measure_beads

    more = _given(arguments, Optics), arguments.diameter, arguments.overwrite
    measure_beads(arguments.stack, arguments.output, *more)
    return 0


def _deblur(arguments: argparse.Namespace) -> int:
    from napari_dprior.batch.batch import Batch
    from napari_dprior.batch.summary import FAILED
    from napari_dprior.cli.commands import Console

    with contextlib.closing(Console()) as console:
        with console.notices(", ".join(map(str, arguments.kernel or [arguments.protocol]))):
            protocol = _protocol(arguments)
        more = arguments.scheduler, arguments.pattern
        batch = Batch(arguments.output, protocol, arguments.overwrite, console, *more)
        return int(batch.run(arguments.inputs, Monitor(listen=console.progress)).inputs[FAILED] > 0)


def _protocol(arguments: argparse.Namespace) -> protocols.Protocol:
    """Return the protocol, or else the defaults, with the flags over it."""
    flags = {name: vars(arguments)[name] for name in SETTINGS}
    settings = {name: value for name, value in flags.items() if value is not None}
    kernels, stated = tuple(arguments.kernel or ()), optics.plain(_given(arguments, Optics))
    return protocols.assemble(arguments.protocol, kernels, arguments.kernel_axes, settings, stated)


def _train(arguments: argparse.Namespace) -> int:
    from napari_dprior.arrays.devices import resolve
    from napari_dprior.cli.commands import read_training_planes
    from napari_dprior.io.reading import is_image
    from napari_dprior.networks.weight_files import MAX_WIDTH
    from napari_dprior.simulation.corpus import Corpus
    from napari_dprior.training.classifier import train_on_images
    from napari_dprior.training.loop import Run

    if not 1 <= arguments.width <= MAX_WIDTH or arguments.steps < 1 or arguments.seed < 0:
        raise ValueError(f"Give a width of 1 to {MAX_WIDTH}, 1 step or more, and a seed from 0.")
    drafts.check_replaceable(arguments.output)
    if arguments.output.exists() and is_image(arguments.output):
        raise ValueError(f"{arguments.output} is an image. Give the name of a .safetensors file.")
    if arguments.output.exists() and not (arguments.resume or arguments.overwrite):
        raise ValueError(f"{arguments.output} exists. Add --resume or --overwrite, or rename it.")
    corpora = Corpus.split(read_training_planes(arguments.folder), 0, arguments.seed)
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    device = resolve(arguments.device)
    run = Run(arguments.output, arguments.steps, arguments.seed, arguments.resume, device)
    figures = train_on_images(*corpora, run, arguments.width, arguments.start_from)
    print(f"Wrote {arguments.output}. Validation accuracy: {figures['validation_accuracy']:.1%}")
    return 0

"""The training loop, with checkpoints that resume exactly."""

import functools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from napari_dprior.networks import weight_files
from napari_dprior.training.optimiser import Optimiser

_CHECKPOINT_FORMAT = "napari-dprior checkpoint"
_CHECKPOINT_STEPS = 500
_WARM_UP_STEPS = 100
_CPU = torch.device("cpu")

Loss = Callable[[np.random.Generator], Tensor]


def checkpoint_path(output: Path) -> Path:
    """Return where the state of an unfinished run is kept."""
    return output.with_name(output.name + ".checkpoint")


def checkpoint_version(output: Path) -> int:
    """Return the format version of the network that an unfinished run was training."""
    return int(_read_checkpoint(output)[1]["format_version"])


@dataclass(frozen=True)
class Run:
    """How one network is trained."""

    output: Path
    steps: int
    seed: int = 0
    resume: bool = False
    device: torch.device = _CPU
    deadline: float = math.inf
    """The `time.monotonic` at which to write a checkpoint and stop."""


def fit(
    network: weight_files.AnyNetwork,
    losses: Sequence[Loss],
    validate: Callable[[], Mapping[str, float]],
    run: Run,
    rate: float,
) -> Mapping[str, float]:
    """Minimise each of the `losses` in turn, and return the last validation figures.

    On CUDA each loss is recorded once and then replayed, which is several times quicker. There it
    must draw its random numbers from torch, and not from the generator that it is given.
    """
    optimiser = Optimiser(network.to(run.device))
    recipe = {"steps": str(run.steps), "seed": str(run.seed), "width": str(network.width)}
    start = _restore(network, optimiser, run.output, recipe) if run.resume else 0

    def learn(loss: Loss, rng: np.random.Generator) -> None:
        network.zero_grad()
        loss(rng).backward()
        is_wild = ~torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite()
        for parameter in network.parameters():  # One wild batch must not end a long run.
            if parameter.grad is not None:
                parameter.grad.masked_fill_(is_wild, 0)
        optimiser.step()

    lessons: list[Callable[[np.random.Generator], None]]
    lessons = [functools.partial(learn, loss) for loss in losses]
    if run.device.type == "cuda":
        lessons = [_Recorded(lesson) for lesson in lessons]
    every, figures = max(_CHECKPOINT_STEPS, run.steps // 20), {}
    with tqdm(initial=start, total=run.steps, unit="step", mininterval=2) as bar:
        for step in range(start, run.steps):
            # A seed for each step makes a resumed run repeat an unbroken one.
            torch.manual_seed(run.seed << 32 | step)
            share = min((step + 1) / _WARM_UP_STEPS, 1, (1 - step / run.steps) / 0.7)
            optimiser.rate.fill_(rate * share)
            lessons[step % len(lessons)](np.random.default_rng([run.seed, step]))
            bar.update()
            late = time.monotonic() > run.deadline
            if late or (step + 1) % every == 0 or step + 1 == run.steps:
                torch.manual_seed(run.seed)
                bar.set_postfix(figures := dict(validate()))
                weight_files.save(network, run.output, {**recipe, "step": step + 1, **figures})
                _checkpoint(network, optimiser, run.output, {**recipe, "step": str(step + 1)})
            if late and step + 1 < run.steps:
                raise TimeoutError(f"Stopped at step {step + 1} of {run.steps}, with a checkpoint.")
    checkpoint_path(run.output).unlink(missing_ok=True)
    return figures


class _Recorded:
    """Runs a step of training twice, to fill torch's caches, and from then on as a CUDA graph."""

    def __init__(self, lesson: Callable[[np.random.Generator], None]) -> None:
        self._lesson, self._calls = lesson, 0
        self._graph, self._stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()

    def __call__(self, rng: np.random.Generator) -> None:
        self._calls += 1
        if self._calls <= 3:
            torch.cuda.synchronize()
            recording = torch.cuda.graph(self._graph, stream=self._stream)
            with recording if self._calls == 3 else torch.cuda.stream(self._stream):
                self._lesson(rng)
            torch.cuda.synchronize()
        if self._calls >= 3:
            self._graph.replay()


def _checkpoint(
    network: weight_files.AnyNetwork, optimiser: Optimiser, output: Path, notes: dict[str, str]
) -> None:
    tensors = dict(network.state_dict())
    for number, part in enumerate(optimiser.parts):
        for index, state in part.state_dict()["state"].items():
            tensors |= {f"{number}/{index}/{name}": value for name, value in state.items()}
    version = weight_files.version_of(network)
    header = {"format": _CHECKPOINT_FORMAT, "format_version": str(version)}
    weight_files.write_tensors(tensors, notes | header, checkpoint_path(output))


def _read_checkpoint(output: Path) -> tuple[dict[str, Tensor], dict[str, str]]:
    path = checkpoint_path(output)
    if not path.exists():
        raise ValueError(f"There is no checkpoint {path} to resume. Start without --resume.")
    return weight_files.read_tensors(path, _CHECKPOINT_FORMAT)


def _restore(
    network: torch.nn.Module, optimiser: Optimiser, output: Path, recipe: dict[str, str]
) -> int:
    tensors, notes = _read_checkpoint(output)
    if (started := {key: notes[key] for key in recipe}) != recipe:
        raise ValueError(f"The checkpoint was made with {started}. Resume with the same values.")
    network.load_state_dict({key: value for key, value in tensors.items() if "/" not in key})
    states = [part.state_dict() for part in optimiser.parts]
    for key, value in tensors.items():
        if "/" in key:
            number, index, name = key.split("/")
            states[int(number)]["state"].setdefault(int(index), {})[name] = value
    for part, state in zip(optimiser.parts, states, strict=True):
        part.load_state_dict(state)
    return int(notes["step"])

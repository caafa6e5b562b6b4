"""The training loop and its optimiser, with checkpoints that resume exactly."""

import functools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from napari_dprior.networks import weight_files

_MOMENTUM = 0.95
_WEIGHT_DECAY = 0.02
# Of the polynomial that pushes singular values to 1, after Jordan et al. (2024).
_COEFFICIENTS = (3.4445, -4.775, 2.0315)


class Optimiser:
    """Updates all the parameters of a network."""

    def __init__(self, network: weight_files.AnyNetwork) -> None:
        parameters = list(weight_files.channels_last(network).parameters())
        inner = [p.ndim > 1 and min(p.shape[:2]) > (4 if p.ndim >= 4 else 32) for p in parameters]
        self._filters = [p for p, chosen in zip(parameters, inner, strict=True) if chosen]
        # Muon takes matrices; these share their memory with the filters.
        self._matrices = [p.detach().movedim(1, -1).view(len(p), -1) for p in self._filters]
        rest = [p for p, chosen in zip(parameters, inner, strict=True) if not chosen]
        # A recorded graph reads the rate from the device.
        self.rate, on_gpu = rest[0].new_zeros(()), rest[0].is_cuda
        adam = torch.optim.Adam(rest, self.rate, (0.9, 0.99), capturable=on_gpu)
        self.parts: list[torch.optim.Optimizer] = [adam]
        if self._matrices:
            self.parts.append(_Muon(self._matrices, {"lr": 0.0}))

    def step(self) -> None:
        for matrix, filters in zip(self._matrices, self._filters, strict=True):
            assert filters.grad is not None
            matrix.grad = filters.grad.movedim(1, -1).reshape(matrix.shape)
        for part in self.parts:
            part.param_groups[0]["lr"] = self.rate
            part.step()


class _Muon(torch.optim.Optimizer):
    """torch's own works in bfloat16, which doubles a training run on most CPUs."""

    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for shape in dict.fromkeys(matrix.shape for matrix in group["params"]):
            matrices = [matrix for matrix in group["params"] if matrix.shape == shape]
            for matrix in matrices:
                if not self.state[matrix]:
                    self.state[matrix]["momentum_buffer"] = torch.zeros_like(matrix)
            means = [
                self.state[m]["momentum_buffer"].lerp_(m.grad, 1 - _MOMENTUM) for m in matrices
            ]
            ahead = torch.stack([m.grad for m in matrices]).lerp(torch.stack(means), _MOMENTUM)
            # This size gives the step about the root mean square of one of Adam's.
            steps = 0.2 * max(shape) ** 0.5 * _orthogonalised(ahead)
            steps = group["lr"] * steps.add_(torch.stack(matrices), alpha=_WEIGHT_DECAY)
            for matrix, step in zip(matrices, steps, strict=True):
                matrix -= step


def _orthogonalised(matrices: Tensor) -> Tensor:
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonalised(matrices.mT).mT
    matrices = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp(min=1e-7)
    first, third, fifth = _COEFFICIENTS
    for _ in range(5):
        gram = matrices @ matrices.mT
        factor = gram.baddbmm(gram, gram, beta=third, alpha=fifth)
        matrices = matrices.baddbmm(factor, matrices, beta=first)
    return matrices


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

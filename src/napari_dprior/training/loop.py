"""The training loop, with checkpoints that resume exactly."""

from collections.abc import Callable, Mapping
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


def checkpoint_path(output: Path) -> Path:
    """Return where the state of an unfinished run is kept."""
    return output.with_name(output.name + ".checkpoint")


def checkpoint_version(output: Path) -> int:
    """Return the format version of the network that an unfinished run was training."""
    return int(_read_checkpoint(output)[1]["format_version"])


def fit(
    network: weight_files.AnyNetwork,
    loss: Callable[[np.random.Generator], Tensor],
    validate: Callable[[], Mapping[str, float]],
    output: Path,
    *,
    steps: int,
    rate: float,
    seed: int,
    resume: bool,
    stop: int | None = None,
) -> Mapping[str, float]:
    """Minimise `loss`, saving weights as it goes, and return the last validation figures.

    The rate falls over all the `steps`, even if the run is to `stop` before their end.
    """
    optimiser = Optimiser(network)
    recipe = {"steps": str(steps), "seed": str(seed), "width": str(network.width)}
    start = _restore(network, optimiser, output, recipe) if resume else 0
    figures, stop = validate(), stop or steps
    with tqdm(range(start, stop), initial=start, total=stop, unit="step", mininterval=2) as bar:
        for step in bar:
            network.zero_grad()
            # A generator for each step makes a resumed run repeat an unbroken one.
            loss(np.random.default_rng([seed, step])).backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0, error_if_nonfinite=True)
            optimiser.step(rate * min((step + 1) / _WARM_UP_STEPS, 1, (1 - step / steps) / 0.7))
            if (step + 1) % _CHECKPOINT_STEPS == 0 or step + 1 == stop:
                figures = validate()
                bar.set_postfix(figures, refresh=False)
                weight_files.save(network, output, {**recipe, "step": step + 1, **figures})
                _checkpoint(network, optimiser, output, {**recipe, "step": str(step + 1)})
    checkpoint_path(output).unlink(missing_ok=True)
    return figures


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

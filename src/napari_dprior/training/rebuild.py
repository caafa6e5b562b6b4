"""The recipes of the bundled weights, and the run that follows them all."""

import hashlib
import json
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import trange

from napari_dprior import drafts
from napari_dprior.networks import weight_files
from napari_dprior.networks.refiner import Refiner
from napari_dprior.networks.volume_restorer import VolumeRestorer
from napari_dprior.simulation import specimens, stacks
from napari_dprior.simulation.corpus import MICROGRAPH_FOLDER, Corpus
from napari_dprior.simulation.kernels import Array
from napari_dprior.simulation.patches import at_unit_contrast
from napari_dprior.simulation.split import Planes
from napari_dprior.training import trials
from napari_dprior.training.classifier import train_classifier
from napari_dprior.training.judge import train_judge
from napari_dprior.training.loop import checkpoint_path
from napari_dprior.training.noise_meter import noise_examples, train_noise_meter
from napari_dprior.training.refiner import train_refiner
from napari_dprior.training.restorer import train_restorer
from napari_dprior.training.volume_classifier import (
    judged_trials,
    train_volume_classifier,
    unblurred_trials,
)
from napari_dprior.training.volume_restorer import train_volume_restorer

Recipe = Mapping[str, Any]

RECIPES: dict[str, Recipe] = {
    "noise-meter": {"cases": 500, "steps": 14000, "phantoms": 600, "with_layers": True},
    "restorer": {"steps": 28000, "phantoms": 600},
    "judge": {"steps": 14000, "phantoms": 600},
    "narrow": {"width": 16, "steps": 18000, "phantoms": 600, "with_layers": True},
    "wide": {"width": 64, "steps": 9000, "phantoms": 600},
    "refiner": {
        "steps": 10000,
        "stop": 8000,
        "further_steps": 6000,
        "phantoms": 600,
        "with_layers": True,
    },
    "volume-restorer": {"specimens": 700, "rounds": [[600, 4000], [1400, 12000], [900, 14000]]},
    "volume-classifier": {"specimens": 700, "cases": 3000, "unblurred": 400, "steps": 1000},
}
"""Each of the "rounds" adds so many cases, and then trains on for so many steps.

A network for planes that is trained "with_layers" also sees the micrographs of the 3D networks.
"""

_HELD_OUT_EVERY = 20


@dataclass(frozen=True)
class Material:
    """Sharp images and volumes, each with the SHA-256 of its files by their names."""

    planes: Planes
    plane_hashes: Mapping[str, str]
    volumes: Sequence[Array]
    layers: Mapping[str, Array]
    """Fluorescence micrographs, which become thin 3D specimens."""
    volume_hashes: Mapping[str, str]
    """Of the volumes and the layers."""


def fingerprint(hashes: Mapping[str, str]) -> str:
    """Return the SHA-256 of the lines that ``sha256sum`` prints for these files, by name."""
    lines = "".join(f"{hashes[name]}  {name}\n" for name in sorted(hashes))
    return hashlib.sha256(lines.encode()).hexdigest()


def file_hash(path: Path) -> str:
    """Return a file's SHA-256."""
    return hashlib.sha256(path.read_bytes()).hexdigest()


def rebuild(name: str, material: Material, folder: Path) -> Mapping[str, str]:
    """Train one network into a folder, unless it is there, and return its file's header."""
    output = folder / f"{name}.safetensors"
    used = material.volume_hashes if name.startswith("volume") else material.plane_hashes
    recipe = {**RECIPES[name], "images": fingerprint(used)}
    if recipe.get("with_layers"):
        recipe["layers"] = fingerprint({n: material.volume_hashes[n] for n in material.layers})
    written = json.dumps(recipe, sort_keys=True)
    if not output.exists() or weight_files.header(output).get("recipe") != written:
        # Named by the recipe, so that a changed one never resumes from another's work.
        work = folder / f"{name}.{hashlib.sha256(written.encode()).hexdigest()[:8]}.unfinished"
        work.mkdir(parents=True, exist_ok=True)
        run = _Run(recipe, material, work)
        trained = {
            "noise-meter": _noise_meter,
            "restorer": _restorer,
            "judge": _judge,
            "refiner": _refiner,
            "volume-restorer": _volume_restorer,
            "volume-classifier": _volume_classifier,
        }
        weight_files.copy(trained.get(name, _classifier)(run), output, {"recipe": written})
        shutil.rmtree(work)
    return weight_files.header(output)


@dataclass(frozen=True)
class _Run:
    recipe: Recipe
    material: Material
    work: Path

    @cached_property
    def corpora(self) -> tuple[Corpus, Corpus]:
        planes = dict(self.material.planes)
        if self.recipe.get("with_layers"):
            folder = Path(MICROGRAPH_FOLDER)
            planes |= {folder / n: at_unit_contrast(v) for n, v in self.material.layers.items()}
        return Corpus.split(planes, self.recipe["phantoms"])

    @cached_property
    def specimens(self) -> list[Array]:
        volumes, layers = self.material.volumes, list(self.material.layers.values())
        shape = stacks.SPECIMEN_SHAPE

        def make(number: int) -> Array:
            return specimens.specimen(np.random.default_rng([2, number]), volumes, layers, shape)

        return self.cases("specimens", make, self.recipe["specimens"])

    def trained(
        self, train: Callable[..., object], name: str = "steps", steps: int = 0, stop: int = 0
    ) -> Path:
        """Call a training function, or go on with it, and return its weights."""
        output, steps = self.work / f"{name}.safetensors", steps or self.recipe[name]
        resume, last = checkpoint_path(output).exists(), stop or steps
        if not output.exists() or weight_files.header(output)["step"] != str(last):
            train(output, steps=steps, resume=resume)
        return output

    def cases(self, name: str, make: Callable[[int], Any], count: int = 0) -> list[Any]:
        """Make the recipe's cases, and keep each on disk, since they take long."""
        found = []
        for number in trange(count or self.recipe["cases"], desc=name, mininterval=2):
            if not (path := self.work / f"{name}{number}.pt").exists():
                with drafts.drafted(path) as (draft,):
                    torch.save(make(number), draft)
            found.append(torch.load(path, weights_only=False))
        return found


def _noise_meter(run: _Run) -> Path:
    def examples(number: int) -> torch.Tensor:
        corpus = run.corpora[not number % _HELD_OUT_EVERY]
        return noise_examples(np.random.default_rng([7, number]), corpus)

    return run.trained(partial(train_noise_meter, *_split(run.cases("examples", examples))))


def _restorer(run: _Run) -> Path:
    return run.trained(partial(train_restorer, *run.corpora))


def _judge(run: _Run) -> Path:
    return run.trained(partial(train_judge, *run.corpora))


def _classifier(run: _Run) -> Path:
    return run.trained(partial(train_classifier, *run.corpora, width=run.recipe["width"]))


def _volume_restorer(run: _Run) -> Path:
    """Train in rounds. Its second stage starts from its own first, as the last round left it."""

    def case(round_: int, earlier: VolumeRestorer | None, number: int) -> list[trials.Example]:
        rng = np.random.default_rng([3, round_, number])
        return trials.restorer_examples(rng, run.specimens, earlier)

    torch.manual_seed(0)
    network, cases = VolumeRestorer(), []
    for round_, (count, steps) in enumerate(run.recipe["rounds"]):
        cases += run.cases(
            f"round{round_}-", partial(case, round_, network if round_ else None), count
        )
        train = partial(train_volume_restorer, network, *_split(cases), seed=round_)
        path = run.trained(train, f"{round_}", steps)
        network = weight_files.channels_last(weight_files.load(VolumeRestorer, path))
    return path


def _volume_classifier(run: _Run) -> Path:
    cases = run.cases(
        "trials", lambda n: judged_trials(np.random.default_rng([5, n]), run.specimens)
    )
    cases += run.cases(
        "unblurred",
        lambda n: unblurred_trials(np.random.default_rng([6, n]), run.specimens),
        run.recipe["unblurred"],
    )
    return run.trained(partial(train_volume_classifier, *_split(cases)))


def _refiner(run: _Run) -> Path:
    train, stop = partial(train_refiner, *run.corpora), run.recipe["stop"]
    earlier = weight_files.load(Refiner, run.trained(partial(train, stop=stop), stop=stop))
    return run.trained(partial(train, earlier=earlier, seed=1), "further_steps")


def _split(cases: list[Any]) -> tuple[list[Any], list[Any]]:
    return [c for n, c in enumerate(cases) if n % _HELD_OUT_EVERY], cases[::_HELD_OUT_EVERY]

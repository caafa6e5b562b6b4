"""The recipes of the bundled weights, and the run that follows them all."""

import hashlib
import json
import math
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import trange

from napari_dprior import drafts
from napari_dprior.networks import weight_files
from napari_dprior.networks.estimator import Estimator
from napari_dprior.networks.weight_files import Networks
from napari_dprior.simulation.bank import Bank
from napari_dprior.simulation.corpus import MICROGRAPH_FOLDER, Corpus, Planes, at_unit_contrast
from napari_dprior.simulation.kernels import Array
from napari_dprior.training.classifier import train_classifier, untrained
from napari_dprior.training.loop import Run, checkpoint_path
from recipes import gain_predictor, specimens, stacks
from recipes.estimator import SHAPES, train_estimator
from recipes.noise_meter import noise_examples, train_noise_meter
from recipes.restorer import train_restorer
from recipes.volume_estimator import Examples, examples, look_alikes, train_volume_estimator
from recipes.volume_restorer import train_volume_restorer

Recipe = Mapping[str, Any]

_BANK = {"scenes": 10000, "kernels": 64000, "with_layers": True}
RECIPES: dict[str, Recipe] = {
    "noise-meter": {"cases": 500, "steps": 14000, "phantoms": 600, "with_layers": True},
    "estimator": {**_BANK, "steps": 15900, "scale": 1},
    "narrow": {**_BANK, "scenes": 2000, "kernels": 16000, "steps": 2000, "batch": 24, "rate": 4e-4},
    "restorer": {**_BANK, "steps": 9300, "scale": 0.5},
    "gain-predictor": {
        "scenes": 4000,
        "kernels": 12000,
        "ambiguous": 0.125,
        "with_layers": True,
        "cases": 1700,
        "steps": 2000,
    },
    "wide": {**_BANK, "steps": 2600, "width": 64, "batch": 128},
    "volume-restorer": {"specimens": 700, "steps": 18000},
    "volume-estimator": {"specimens": 700, "cases": 279, "steps": 5000},
}
"""A network for planes that is trained "with_layers" also sees the micrographs of the 3D networks.
"""

_HELD_OUT_EVERY, _STACKS_A_CLOUD = 20, 25
_CPU = torch.device("cpu")


@dataclass(frozen=True, eq=False)
class Material:
    """Sharp images and volumes, each with the SHA-256 of its files by their names."""

    planes: Planes
    plane_hashes: Mapping[str, str]
    volumes: Sequence[Array]
    layers: Mapping[str, Array]
    """Fluorescence micrographs, which become thin 3D specimens."""
    volume_hashes: Mapping[str, str]
    """Of the volumes and the layers."""

    @property
    def with_layers(self) -> Planes:
        """The planes, and the layers among their micrographs."""
        folder = Path(MICROGRAPH_FOLDER)
        return {**self.planes, **{folder / n: at_unit_contrast(v) for n, v in self.layers.items()}}


def fingerprint(hashes: Mapping[str, str]) -> str:
    """Return the SHA-256 of the lines that ``sha256sum`` prints for these files, by name."""
    lines = "".join(f"{hashes[name]}  {name}\n" for name in sorted(hashes))
    return hashlib.sha256(lines.encode()).hexdigest()


def rebuild(
    name: str,
    material: Material,
    folder: Path,
    device: torch.device = _CPU,
    deadline: float = math.inf,
) -> Mapping[str, str]:
    """Train one network into a folder, unless it is there, and return its file's header.

    At the `deadline` it raises `TimeoutError`, and the next call goes on from there.
    """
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
        run = _Run(recipe, material, work, device, deadline)
        trained = {
            "noise-meter": _noise_meter,
            "restorer": _restorer,
            "estimator": _estimator,
            "gain-predictor": _gain_predictor,
            "narrow": _narrow,
            "wide": _wide,
            "volume-restorer": _volume_restorer,
            "volume-estimator": _volume_estimator,
        }
        weight_files.copy(trained[name](run), output, {"recipe": written})
        shutil.rmtree(work)
    return weight_files.header(output)


@dataclass(frozen=True)
class _Run:
    recipe: Recipe
    material: Material
    work: Path
    device: torch.device
    deadline: float

    @cached_property
    def corpora(self) -> tuple[Corpus, Corpus]:
        return Corpus.split(self.material.with_layers, self.recipe["phantoms"])

    @cached_property
    def specimens(self) -> list[Array]:
        volumes, layers = self.material.volumes, list(self.material.layers.values())
        shape = stacks.SPECIMEN_SHAPE

        def make(number: int) -> Array:
            return specimens.specimen(np.random.default_rng([2, number]), volumes, layers, shape)

        return self.cases("specimens", make, self.recipe["specimens"])

    @property
    def banks(self) -> tuple[Bank, Bank]:
        return _banks(
            self.material,
            self.recipe["scenes"],
            self.recipe["kernels"],
            self.device,
            self.recipe.get("ambiguous", 0),
        )

    def trained(
        self, train: Callable[[Run], object], name: str = "steps", steps: int = 0, seed: int = 0
    ) -> Path:
        """Call a training function, or go on with it, and return its weights."""
        output, steps = self.work / f"{name}.safetensors", steps or self.recipe[name]
        if not output.exists() or weight_files.header(output)["step"] != str(steps):
            # The others hold their cases in the computer's memory.
            device = self.device if "scenes" in self.recipe else _CPU
            train(Run(output, steps, seed, checkpoint_path(output).exists(), device, self.deadline))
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


@lru_cache(maxsize=1)
def _banks(
    material: Material, scenes: int, kernels: int, device: torch.device, ambiguous: float
) -> tuple[Bank, Bank]:
    """Return a bank to train on and one to validate on, which successive recipes share."""
    training, validation = (
        Bank.of(
            corpus,
            (scenes // part, kernels // part),
            SHAPES[-1].scene,
            SHAPES[-1].kernel,
            device,
            ambiguous,
        )
        for corpus, part in zip(
            Corpus.split(material.with_layers, 1), (1, _HELD_OUT_EVERY), strict=True
        )
    )
    return training, validation


def _noise_meter(run: _Run) -> Path:
    def examples(number: int) -> torch.Tensor:
        corpus = run.corpora[not number % _HELD_OUT_EVERY]
        return noise_examples(np.random.default_rng([7, number]), corpus)

    return run.trained(partial(train_noise_meter, *_split(run.cases("examples", examples))))


def _estimator(run: _Run) -> Path:
    return run.trained(partial(train_estimator, *run.banks, scale=run.recipe["scale"]))


def _restorer(run: _Run) -> Path:
    return run.trained(partial(train_restorer, *run.banks, scale=run.recipe["scale"]))


def _gain_predictor(run: _Run) -> Path:
    """Try the estimator's kernels with the restorer, and learn from the outcomes."""
    folder = run.work.parent
    for name in ("estimator", "restorer"):
        rebuild(name, run.material, folder, run.device, run.deadline)
    networks, shapes = Networks(run.device, folder=folder), gain_predictor.SHAPES
    fitting = cache(lambda held_out, size: run.banks[held_out].fitting(size))

    def batch(number: int) -> gain_predictor.Trials:
        torch.manual_seed(number)
        round_, shape = number // len(shapes), shapes[number % len(shapes)]
        bank = fitting(not round_ % _HELD_OUT_EVERY, shape.kernel)
        return gain_predictor.Trials(
            *(t.cpu() for t in gain_predictor.trials(networks, bank, shape))
        )

    cases = run.cases("trials", batch)
    rounds = _split([cases[n : n + len(shapes)] for n in range(0, len(cases), len(shapes))])
    taught, checked = ([one for round_ in part for one in round_] for part in rounds)
    return replace(run, device=_CPU).trained(
        partial(gain_predictor.train_gain_predictor, taught, checked)
    )


def _wide(run: _Run) -> Path:
    torch.manual_seed(0)
    network = untrained(run.recipe["width"])
    return run.trained(partial(train_classifier, network, *run.banks, batch=run.recipe["batch"]))


def _narrow(run: _Run) -> Path:
    """Go on with the classifier that the estimator's first look is made of."""
    folder = run.work.parent
    rebuild("estimator", run.material, folder, run.device, run.deadline)
    network = weight_files.load(Estimator, folder / "estimator.safetensors").classifier
    more = {name: run.recipe[name] for name in ("batch", "rate")}
    return run.trained(partial(train_classifier, network, *run.banks, **more))


def _volume_restorer(run: _Run) -> Path:
    return run.trained(partial(train_volume_restorer, *_split(run.specimens)))


def _volume_estimator(run: _Run) -> Path:
    def stacks_of(number: int) -> Examples:
        bank = _split(run.specimens)[not number % _HELD_OUT_EVERY]
        return examples(np.random.default_rng([5, number]), bank)

    def clouds_of(number: int) -> Examples:
        return look_alikes(np.random.default_rng([6, number]))

    clouds = run.cases("clouds", clouds_of, 1 + run.recipe["cases"] // _STACKS_A_CLOUD)
    training, validation = _split(run.cases("stacks", stacks_of))
    return run.trained(partial(train_volume_estimator, training + clouds, validation))


def _split(cases: list[Any]) -> tuple[list[Any], list[Any]]:
    return [c for n, c in enumerate(cases) if n % _HELD_OUT_EVERY], cases[::_HELD_OUT_EVERY]

"""Fit the constants of the 3D estimate, on the simulated stacks of benchmarks/stacks.py.

``weights`` runs the whole search, and fits the score's weights to the quality of every trial.
``steps`` refines the right kind of candidate alone, and compares settings such as ``step=2``.
The quality is that of the trial's restoration, in decibels of the specimen's variance.
"""

import argparse
import csv
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import tifffile
import torch
from scipy import ndimage, optimize, special
from skimage.registration import phase_cross_correlation

from napari_dprior import Optics
from napari_dprior.arrays.sampling import Sampler
from napari_dprior.estimation.volumes import proposers, search
from napari_dprior.estimation.volumes.candidate import Candidate
from napari_dprior.estimation.volumes.constants import Constants
from napari_dprior.estimation.volumes.spectral_fit import fit_spectrum
from napari_dprior.estimation.volumes.trial import Trial
from napari_dprior.monitor import Monitor
from napari_dprior.networks.bundle import Networks
from napari_dprior.pipeline.calibrating import calibrated
from napari_dprior.restoration.volume_stages import estimate_of
from napari_dprior.sensor.observation import Observation
from napari_dprior.training.labels import unexplained

NETWORKS = Networks(torch.device("cpu"))
# Of the weights towards 0. It was the best of 0.02, 0.1 and 0.3 in a cross-validation.
SHRINKAGE = 0.3
INNER = np.s_[4:-4, 6:-6, 6:-6]


@dataclass(frozen=True)
class Case:
    """A stack, its truth, and its candidates."""

    name: str
    observed: Observation
    sharp: torch.Tensor
    candidates: list[Candidate]

    def quality(self, trial: Trial) -> float:
        """Return the decibels of the specimen's variance that a trial's restoration explains."""
        estimate = estimate_of(NETWORKS.volume_restorer, trial.stage, lambda: None).numpy()
        # A PSF's centre is a convention, so the restoration may lie beside the truth.
        pair = (np.pad(v[INNER] - v[INNER].mean(), 4) for v in (self.sharp.numpy(), estimate))
        shift = phase_cross_correlation(*pair, upsample_factor=5, normalization=None)[0]
        moved = ndimage.shift(estimate, shift.clip(-5, 5), order=2, mode="nearest")
        estimate, truth = torch.from_numpy(moved)[INNER], self.sharp[INNER]
        return float(10 * (truth.var() / unexplained(truth, estimate).var()).log10())


def cases(folder: Path, chosen: slice, blind: bool) -> Iterator[Case]:
    """Yield the cases. Every other one is told its optics, and the rest at most their modality."""
    with (folder / "cases.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))[chosen]
    for number, row in enumerate(rows):
        blurred, sharp = (tifffile.imread(folder / row[part]) for part in ("blurred", "sharp"))
        optics = Optics(**json.loads(row["optics"]))
        if number % 2:
            optics = Optics(modality=None if blind else optics.modality)
        (channel,) = calibrated(
            Sampler(blurred[None]).most_detailed(), False, False, NETWORKS.device
        ).channels
        observed = channel.observe(channel.to_unit(blurred, NETWORKS.device))
        spectrum = fit_spectrum(observed, optics, lambda: None)
        clues = proposers.Clues(blurred, optics, spectrum, (len(blurred) / 2,) * 2)
        yield Case(row["name"], observed, torch.from_numpy(sharp), proposers.proposed(clues))


def trials_of(case: Case) -> np.ndarray:
    """Return a row for each trial of a search: the score's terms, and then the quality."""
    rows = []

    def keep(trial: Trial) -> None:
        rows.append([*search.terms(trial), case.quality(trial)])

    watched = search.Search(case.observed, NETWORKS, 1, observer=keep)
    best = watched.best(watched.screened(case.candidates, Monitor()), Monitor())
    qualities = rows[0][-1], case.quality(best), max(row[-1] for row in rows)
    print(
        case.name, "first {:.2f} chosen {:.2f} best {:.2f}".format(*qualities), best.candidate.name
    )
    return np.array(rows)


def fitted_weights(tables: list[np.ndarray]) -> np.ndarray:
    """Maximise the quality of the trial that a softened choice takes. The first weight is 1."""

    def loss(others: np.ndarray) -> float:
        chosen = [special.softmax(3 * rows[:, :-1] @ [1, *others]) @ rows[:, -1] for rows in tables]
        return SHRINKAGE * others @ others - np.mean(chosen)

    start = np.full(tables[0].shape[1] - 2, 0.2)
    return np.array([1, *optimize.minimize(loss, start, bounds=[(0, None)] * len(start)).x])


def compare_steps(all_cases: Iterator[Case], settings: list[str]) -> None:
    """Print the quality before refinement, and after it with each setting."""
    table = []
    for case in all_cases:
        plain = search.Search(case.observed, NETWORKS, 1)
        start = max((plain.tried(c, Monitor()) for c in case.candidates), key=case.quality)
        row = [case.quality(start)]
        for setting in settings:
            pairs = (pair.split("=") for pair in setting.split(",") if pair)
            changed = replace(plain, constants=Constants(**{k: float(v) for k, v in pairs}))
            row.append(
                case.quality(changed.refined(changed.refined(start, 2, Monitor()), 3, Monitor()))
            )
        print(f"{case.name:24}", np.round(row, 2), flush=True)
        table.append(row)
    for name, mean in zip(["before", *settings], np.mean(table, 0), strict=True):
        print(f"{name:40} {mean:.2f}")


@torch.no_grad()
def main() -> None:
    """Print what was fitted; copy it into estimation/volumes/constants.py."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["weights", "steps"])
    parser.add_argument("folder", type=Path, help="from benchmarks/stacks.py")
    parser.add_argument("settings", nargs="*", help="for steps; each like step=2,prior=0.004")
    parser.add_argument("--cases", nargs=2, type=int, default=(0, None), metavar=("FIRST", "END"))
    given = parser.parse_args()
    torch.set_flush_denormal(True)
    chosen = cases(given.folder, slice(*given.cases), blind=given.what == "weights")
    if given.what == "steps":
        compare_steps(chosen, given.settings)
    else:
        print("weights", fitted_weights([trials_of(case) for case in chosen]).round(2))


if __name__ == "__main__":
    main()

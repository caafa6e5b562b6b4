"""The networks that one run uses."""

import functools
from dataclasses import dataclass
from pathlib import Path

import torch

from napari_dprior.networks import weight_files
from napari_dprior.networks.classifier import Classifier
from napari_dprior.networks.estimator import Estimator
from napari_dprior.networks.gain_predictor import GainPredictor
from napari_dprior.networks.noise_meter import NoiseMeter
from napari_dprior.networks.restorer import Restorer
from napari_dprior.networks.volume_estimator import VolumeEstimator
from napari_dprior.networks.volume_restorer import VolumeRestorer


@dataclass(frozen=True)
class Networks:
    """Each network is loaded when it is first used, so a run reads only the files it needs."""

    device: torch.device
    model: str = "narrow"
    """The classifier: a name in `folder`, or a user's file."""
    folder: Path = weight_files.BUNDLED_FOLDER

    @functools.cached_property
    def classifier(self) -> Classifier:
        return self._loaded(Classifier, weight_files.classifier_path(self.model, self.folder))

    @functools.cached_property
    def estimator(self) -> Estimator:
        return self._loaded(Estimator, self.folder / "estimator.safetensors")

    @functools.cached_property
    def gain_predictor(self) -> GainPredictor:
        return self._loaded(GainPredictor, self.folder / "gain-predictor.safetensors")

    @functools.cached_property
    def restorer(self) -> Restorer:
        return self._loaded(Restorer, self.folder / "restorer.safetensors")

    @functools.cached_property
    def noise_meter(self) -> NoiseMeter:
        return self._loaded(NoiseMeter, self.folder / "noise-meter.safetensors")

    @functools.cached_property
    def volume_restorer(self) -> VolumeRestorer:
        return self._loaded(VolumeRestorer, self.folder / "volume-restorer.safetensors")

    @functools.cached_property
    def volume_estimator(self) -> VolumeEstimator:
        return self._loaded(VolumeEstimator, self.folder / "volume-estimator.safetensors")

    def _loaded(self, kind: type[weight_files.Network], path: Path) -> weight_files.Network:
        return weight_files.load_for_inference(kind, path, self.device)

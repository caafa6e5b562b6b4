"""Weights on disk: safetensors, with a format version. Loading runs no code."""

import contextlib
import functools
import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar, cast

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save as serialised

from napari_dprior import drafts
from napari_dprior.networks.classifier import Classifier
from napari_dprior.networks.estimator import Estimator, GainPredictor
from napari_dprior.networks.noise_meter import NoiseMeter
from napari_dprior.networks.restorer import Restorer
from napari_dprior.networks.volume_estimator import VolumeEstimator
from napari_dprior.networks.volume_restorer import VolumeRestorer

FORMAT_VERSION = 3
"""Versions 2 and 3 changed the classifier alone, so other files are still written as version 1."""
BUNDLED_CLASSIFIERS = ("narrow", "wide")
MAX_WIDTH = 512
BUNDLED_FOLDER = Path(__file__).parent / "weights"

AnyNetwork = (
    Classifier
    | Estimator
    | GainPredictor
    | NoiseMeter
    | Restorer
    | VolumeEstimator
    | VolumeRestorer
)
Network = TypeVar("Network", bound=AnyNetwork)


def save(network: AnyNetwork, path: Path, notes: Mapping[str, object] | None = None) -> None:
    """Write a network, with notes on how it was trained."""
    metadata = {key: str(value) for key, value in (notes or {}).items()} | {
        "format": _format_name(type(network)),
        "format_version": str(version_of(network)),
        "width": str(network.width),
    }
    write_tensors(network.state_dict(), metadata, path)


def version_of(network: AnyNetwork) -> int:
    """Return the format version that describes a network's layers."""
    return network.version if isinstance(network, Classifier) else 1


def write_tensors(
    tensors: Mapping[str, torch.Tensor], metadata: dict[str, str], path: Path
) -> None:
    """Write a safetensors file in one step, so that an interruption keeps the old one."""
    data = serialised({k: v.detach().cpu().contiguous() for k, v in tensors.items()}, metadata)
    with drafts.drafted(path) as (draft,):
        draft.write_bytes(data)


def read_tensors(path: Path, format_name: str) -> tuple[dict[str, torch.Tensor], dict[str, str]]:
    """Return the tensors and metadata of a file in the named format."""
    remedy = f"Use a file written by 'dprior train', or one of {BUNDLED_CLASSIFIERS}."
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            # Copies let go of the file, which Windows could not replace while it is mapped.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (OSError, SafetensorError) as error:
        raise ValueError(f"Cannot read the weights file {path}: {error}. {remedy}") from error
    if metadata.get("format") != format_name:
        raise ValueError(f"The weights file {path} holds no {format_name}. {remedy}")
    if metadata.get("format_version") not in [str(n + 1) for n in range(FORMAT_VERSION)]:
        raise ValueError(
            f"The weights file {path} has format version {metadata.get('format_version')}, and "
            f"this release reads up to version {FORMAT_VERSION}. Upgrade napari-dprior."
        )
    return tensors, metadata


def header(path: Path) -> dict[str, str]:
    """Return the notes in a file of weights."""
    with safe_open(path, "pt") as file:
        return dict(file.metadata() or {})


def copy(source: Path, target: Path, notes: Mapping[str, str]) -> None:
    """Copy weights, and add notes to them."""
    tensors, metadata = read_tensors(source, header(source)["format"])
    write_tensors(tensors, metadata | dict(notes), target)


def load(kind: type[Network], path: Path) -> Network:
    """Read a network of the given kind, or raise a `ValueError` that says what is wrong."""
    tensors, metadata = read_tensors(path, _format_name(kind))
    try:
        width = int(metadata["width"])
        if not 1 <= width <= MAX_WIDTH or not all(t.isfinite().all() for t in tensors.values()):
            raise ValueError("impossible width, or values that are not finite")
        # On the meta device no weights are drawn, so the caller's random state is kept.
        with torch.device("meta"):
            version = [int(metadata["format_version"])] if kind is Classifier else []
            network = kind(width, *version)
        network.load_state_dict({k: v.float() for k, v in tensors.items()}, assign=True)
    except (KeyError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"The weights file {path} is damaged ({error}). Copy it again, or train it again."
        ) from error
    return network


def classifier_path(model: str | os.PathLike[str], folder: Path = BUNDLED_FOLDER) -> Path:
    """Return the file for a bundled name or a user's path."""
    return folder / f"{model}.safetensors" if model in BUNDLED_CLASSIFIERS else Path(model)


def load_for_inference(kind: type[Network], path: Path, device: torch.device) -> Network:
    """Return a frozen network. A bundled file is read once, and any other again if it changes."""
    digest = None
    if path.parent != BUNDLED_FOLDER:
        with contextlib.suppress(OSError):  # Loading says what is wrong.
            digest = hashlib.sha256(path.read_bytes()).digest()
    return cast(Network, _frozen(cast(type, kind), path, digest, device))


@functools.lru_cache(maxsize=12)
@torch.inference_mode(False)  # The solver takes gradients, whatever the first caller's mode.
def _frozen(kind: type, path: Path, digest: bytes | None, device: torch.device) -> AnyNetwork:
    network: AnyNetwork = load(kind, path)
    return channels_last(network).to(device).eval().requires_grad_(False)


def channels_last(network: Network) -> Network:
    """Put a network's filters in the layout that CPUs convolve fastest."""
    for parameter in network.parameters():
        if layout := {4: torch.channels_last, 5: torch.channels_last_3d}.get(parameter.ndim):
            parameter.data = parameter.data.contiguous(memory_format=layout)
    return network


def _format_name(kind: type) -> str:
    return f"napari-dprior {kind.__name__.lower()}"


@dataclass(frozen=True)
class Networks:
    """Each network is loaded when it is first used, so a run reads only the files it needs."""

    device: torch.device
    model: str = "narrow"
    """The classifier: a name in `folder`, or a user's file."""
    folder: Path = BUNDLED_FOLDER

    @functools.cached_property
    def classifier(self) -> Classifier:
        return self._loaded(Classifier, classifier_path(self.model, self.folder))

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

    def _loaded(self, kind: type[Network], path: Path) -> Network:
        return load_for_inference(kind, path, self.device)

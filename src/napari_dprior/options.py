"""One validated set of options, shared by the functions, the widgets and the command line."""

import math
import numbers
import os
from dataclasses import dataclass
from typing import Any, Literal

from napari_dprior import optics as optics_rules

MODES = ("uniform", "nonuniform")
RESTORATIONS = ("learned", "classic")
METHODS = ("default", "paper")
MAX_KERNEL_SIZE = 255
MAX_ITERATIONS = 1000
SMOOTHNESSES = (0.1, 10)
DEFAULT_MODEL = "narrow"

Region = tuple[int, int, int, int]


@dataclass(frozen=True)
class Options:
    """The keywords of `deblur`, as plain values that JSON can hold."""

    kernel_size: int | Literal["auto"] = "auto"
    mode: str = "uniform"
    prior_weight: float = 1.0
    channel_axis: int | None = None
    smoothness: float = 1.0
    restoration: str = "learned"
    force: bool = False
    shared_kernel: bool | Literal["auto"] = "auto"
    region: Region | None = None
    focal_length: float | None = None
    model: str = DEFAULT_MODEL
    device: str = "auto"
    z_axis: int | None = None
    optics: Any = None
    gamma: float | Literal["auto"] = "auto"
    method: str = "default"
    iterations: int | None = None
    even_bleaching: bool = False
    remove_haze: bool = False

    def __post_init__(self) -> None:
        if self.mode not in MODES:
            raise ValueError(f"Unknown mode {self.mode!r}. Use 'uniform' or 'nonuniform'.")
        if self.restoration not in RESTORATIONS:
            raise ValueError(
                f"Unknown restoration {self.restoration!r}. Use 'learned' or 'classic'."
            )
        if not isinstance(self.model, str | os.PathLike):
            raise ValueError(f"model is {self.model!r}. Give 'narrow', 'wide' or a file's path.")
        plain: dict[str, object] = {
            "prior_weight": _number("prior_weight", self.prior_weight, 0, 100),
            "smoothness": _number("smoothness", self.smoothness, *SMOOTHNESSES),
            "even_bleaching": bool(self.even_bleaching),
            "remove_haze": bool(self.remove_haze),
            "force": bool(self.force),
            "model": os.fspath(self.model),
            "device": str(self.device),
        }
        if isinstance(self.shared_kernel, str) and self.shared_kernel != "auto":
            raise ValueError(
                f"shared_kernel is {self.shared_kernel!r}. Give 'auto', True or False."
            )
        if self.shared_kernel != "auto":
            plain["shared_kernel"] = bool(self.shared_kernel)
        if self.method not in METHODS:
            raise ValueError(f"Unknown method {self.method!r}. Use 'default' or 'paper'.")
        if self.method == "paper":
            if self.z_axis is not None or self.optics is not None:
                raise ValueError(
                    "The paper's method has no 3D and no optics. Use method 'default', or leave "
                    "z_axis and optics out."
                )
            plain["model"] = "wide" if self.model == DEFAULT_MODEL else plain["model"]
        if self.kernel_size != "auto":
            plain["kernel_size"] = _kernel_size(self.kernel_size)
        if self.iterations is not None:
            plain["iterations"] = _iterations(self.iterations, self.restoration)
        if self.gamma != "auto":
            plain["gamma"] = _number("gamma, unless 'auto',", self.gamma, 1, 3)
            if self.z_axis is not None and self.gamma != 1:
                raise ValueError(
                    "3D needs linear counts, and takes no gamma. Decode the stack first, or "
                    "leave z_axis out."
                )
        for name in ("channel_axis", "z_axis"):
            if (axis := getattr(self, name)) is not None:
                if not _is_integer(axis):
                    raise ValueError(f"{name} is {axis!r}. Give an integer or None.")
                plain[name] = int(axis)
        if self.even_bleaching and self.z_axis is None:
            raise ValueError(
                "Bleaching is evened out in 3D. Name the z_axis, or leave even_bleaching out."
            )
        if self.remove_haze and (self.z_axis is not None or self.method == "paper"):
            raise ValueError(
                "remove_haze is for single planes and the default method: in 3D the PSF holds the "
                "haze. Leave remove_haze out, or z_axis and the paper's method."
            )
        if self.optics is not None:
            plain["optics"] = optics_rules.plain(self.optics)
        if self.mode == "nonuniform" and (self.z_axis is not None or self.optics is not None):
            raise ValueError(
                "Non-uniform mode is for single planes, and takes no optics. "
                "Use mode 'uniform', or leave z_axis and optics out."
            )
        if self.focal_length is not None:
            plain["focal_length"] = _number("focal_length, in pixels,", self.focal_length, 16, 1e7)
        if self.region is not None:
            if self.mode == "nonuniform":
                raise ValueError(
                    "A region cannot show how blur changes across the image. "
                    "Leave the region out, or use mode 'uniform'."
                )
            plain["region"] = _region(self.region)
        for name, value in plain.items():
            object.__setattr__(self, name, value)

    @property
    def shares_kernels(self) -> bool:
        """By default only the network's uniform kernels are shared, since it can compare those."""
        is_usual = self.mode == "uniform" and self.method != "paper"
        return is_usual if self.shared_kernel == "auto" else self.shared_kernel


def _is_integer(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _number(name: str, value: float, least: float, most: float) -> float:
    number = float(value) if isinstance(value, numbers.Real) else math.nan
    if not least <= number <= most:
        raise ValueError(f"{name} is {value!r}. Give a number from {least:g} to {most:g}.")
    return number


def _kernel_size(size: int) -> int:
    if not _is_integer(size) or not 3 <= size <= MAX_KERNEL_SIZE:
        raise ValueError(
            f"kernel_size is {size!r}. Give 'auto', or a whole number of pixels from 3 to "
            f"{MAX_KERNEL_SIZE}, smaller than the image. For a larger blur, bin the image first."
        )
    return int(size) | 1


def _iterations(count: int, restoration: str) -> int:
    if not _is_integer(count) or not 1 <= count <= MAX_ITERATIONS:
        raise ValueError(
            f"iterations is {count!r}. Give a whole number from 1 to {MAX_ITERATIONS}."
        )
    if restoration != "classic":
        raise ValueError(
            "Only the classic restoration takes a number of iterations. Choose restoration "
            "'classic', or leave iterations out."
        )
    return int(count)


def _region(region: Region) -> Region:
    try:
        top, left, bottom, right = (round(float(edge)) for edge in region)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(
            f"region is {region!r}. Give (top, left, bottom, right), in pixels."
        ) from error
    return top, left, bottom, right

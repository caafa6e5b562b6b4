"""The one model of the settings.

The flags, the Advanced controls, protocols, records and the comparison for reruns all come from it.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from napari_dprior import optics as optics_rules

SMOOTHNESSES = (0.1, 10)
DEFAULT_MODEL = "narrow"
Region = tuple[int, int, int, int]
Auto = Literal["auto"]

OF_BATCHES = ("in_3d", "channels", "keep_dtype", "residual")
"""The settings that are no keywords of `deblur`."""
OF_RESTORATION = ("restoration", "iterations", "smoothness", "even_bleaching")
"""Those that may change without a new estimate."""
OF_DECONVOLVE = (*OF_RESTORATION, "channel_axis", "z_axis", "gamma", "force", "device")


@dataclass(frozen=True)
class About:
    """How a setting is offered to the user."""

    help: str
    remedy: str = "Give true or false, without quotes."
    value: str | tuple[str, ...] = ""
    """The word for its value in the command's help. A switch has none."""
    choices: Mapping[str, object] = field(default_factory=dict)
    """The values that a menu offers, by their labels."""
    label: str = ""
    """In a form, if it is not the setting's name."""


def _choice(text: str, **labels: str) -> About:
    remedy = f"Use {' or '.join(map(repr, labels))}."
    return About(text, remedy, "|".join(labels), {label: value for value, label in labels.items()})


class Options(BaseModel):
    """The keywords of `deblur`, and what a batch adds, as plain values that JSON can hold."""

    model_config = ConfigDict(frozen=True, strict=True, extra="forbid", allow_inf_nan=False)

    kernel_size: Annotated[
        Annotated[int, Field(ge=3, le=255)] | Auto,
        About(
            "The side, in pixels, of a square that holds the whole blur.",
            "Give 'auto', or a whole number of pixels from 3 to 255, smaller than the image. For a "
            "larger blur, bin the image first.",
            "PX",
        ),
    ] = "auto"
    mode: Annotated[
        Literal["uniform", "nonuniform"],
        _choice(
            "The same blur everywhere, or one that changes across the image.",
            uniform="Uniform",
            nonuniform="Non-uniform",
        ),
    ] = "uniform"
    method: Annotated[
        Literal["default", "paper"],
        _choice(
            "The paper's is the published algorithm alone, as a reference. It checks nothing.",
            default="Default",
            paper="The paper's",
        ),
    ] = "default"
    prior_weight: Annotated[
        float,
        Field(ge=0, le=100),
        About(
            "How much the blur classifier steers a plane's estimate. 0 turns it off.",
            "Give a number from 0 to 100.",
            "W",
        ),
    ] = 1.0
    channel_axis: Annotated[
        int | None,
        About("Of channels that share a kernel, as RGB does.", "Give an integer or None.", "AXIS"),
    ] = None
    z_axis: Annotated[int | None, About("The axis of depth.", "Give an integer or None.")] = None
    optics: Any = None
    restoration: Annotated[
        Literal["learned", "classic"],
        _choice(
            "Classic is Richardson-Lucy: noisier, but no network touches the pixels.",
            learned="Learned",
            classic="Classic (no network)",
        ),
    ] = "learned"
    iterations: Annotated[
        int | None,
        Field(ge=1, le=1000),
        About(
            "Of the classic restoration, to treat every sample alike. Otherwise the data decides.",
            "Give a whole number from 1 to 1000.",
            "N",
        ),
    ] = None
    smoothness: Annotated[
        float,
        Field(ge=SMOOTHNESSES[0], le=SMOOTHNESSES[1]),
        About(
            "Raise it for less noise and ringing. Lower it for more detail.",
            "Give a number from 0.1 to 10.",
            "S",
        ),
    ] = 1.0
    even_bleaching: Annotated[
        bool,
        About(
            "In 3D, remove the fading along z. Leave it off if the specimen itself may fade.",
            label="even out bleaching",
        ),
    ] = False
    remove_haze: Annotated[
        bool, About("Remove a widefield plane's out-of-focus light. Even cytoplasm fades with it.")
    ] = False
    gamma: Annotated[
        Annotated[float, Field(ge=1, le=3)] | Auto,
        About(
            "How the values stand for light. Auto takes only a JPEG for a photograph.",
            "Give 'auto', or a number from 1 to 3.",
            "G",
            {"Auto": "auto", "Linear (counts)": 1.0, "Photograph (2.2)": 2.2},
        ),
    ] = "auto"
    force: Annotated[
        bool, About("Restore the image whatever the verdict, and apply a kernel just as it is.")
    ] = False
    shared_kernel: Annotated[
        bool | Auto,
        About(
            "Whether the planes or time points of a channel share one kernel.",
            "Give 'auto', or true or false without quotes.",
            choices={"Shared if alike": "auto", "One for all": True, "One for each": False},
            label="kernels",
        ),
    ] = "auto"
    region: Annotated[
        Region | None,
        About(
            "Estimate the kernel in this rectangle alone.",
            "Give (top, left, bottom, right), in pixels.",
            ("TOP", "LEFT", "BOTTOM", "RIGHT"),
        ),
    ] = None
    focal_length: Annotated[
        float | None,
        Field(ge=16, le=1e7),
        About(
            "For non-uniform mode: the lens's focal length in pixels, if you know it.",
            "Give a number of pixels from 16 to 1e+07.",
            "PX",
        ),
    ] = None
    model: Annotated[
        str,
        About(
            "The blur classifier: narrow, wide, or a file from 'dprior train'.",
            "Give 'narrow', 'wide' or a file's path.",
            "MODEL",
            {"Narrow (fast)": "narrow", "Wide": "wide", "From a file": ""},
        ),
    ] = DEFAULT_MODEL
    device: Annotated[
        str,
        About(
            "Where to compute: cpu, cuda or mps. auto takes a graphics card if there is one.",
            "Use 'auto', 'cpu', 'cuda' or 'mps'.",
            "DEVICE",
            {name: name for name in ("auto", "cpu", "cuda", "mps")},
        ),
    ] = "auto"

    in_3d: Annotated[
        bool | Auto,
        About(
            "Deconvolve in 3D. With auto, fluorescence z-stacks are.",
            "Give 'auto', or true or false without quotes.",
        ),
    ] = "auto"
    channels: Annotated[
        Annotated[tuple[str, ...], Field(min_length=1)] | None,
        About("Restore only these, by name or from 0.", "Give a list of names or numbers.", "NAME"),
    ] = None
    keep_dtype: Annotated[bool, About("Round and clip to the input's dtype.")] = False
    residual: Annotated[
        bool,
        About(
            "Also give where the result, blurred again, disagrees with the input.",
            label="add residual",
        ),
    ] = False

    def __init__(self, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except ValidationError as error:
            first = error.errors()[0]
            name = str(first["loc"][0]) if first["loc"] else ""
            if name and name not in Options.model_fields:
                raise TypeError(
                    f"There is no option {name!r}. See the keywords of deblur."
                ) from None
            if name in ("", "optics"):
                raise first["ctx"]["error"] from None
            remedy = about(name).remedy
            raise ValueError(f"{outer_name(name)} is {settings[name]!r}. {remedy}") from None

    @field_validator("*", mode="before")
    @classmethod
    def _plain(cls, value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    @field_validator("device", mode="before")
    @classmethod
    def _named(cls, device: object) -> str:
        return str(device)

    @field_validator("optics", mode="before")
    @classmethod
    def _checked(cls, optics: object) -> Any:
        return None if optics is None else optics_rules.plain(optics)

    @field_validator("region", mode="before")
    @classmethod
    def _rounded(cls, region: Any) -> Any:
        edges = np.ravel(region)
        is_numeric = edges.dtype.kind in "iuf" and np.isfinite(edges).all()
        return tuple(map(round, edges.tolist())) if is_numeric else region

    @field_validator("channels", mode="before")
    @classmethod
    def _as_text(cls, channels: Any) -> Any:
        return tuple(map(str, channels)) if isinstance(channels, list | tuple) else channels

    @field_validator("kernel_size")
    @classmethod
    def _odd(cls, size: int | Auto) -> int | Auto:
        return size if size == "auto" else size | 1

    @model_validator(mode="before")
    @classmethod
    def _with_the_papers_classifier(cls, settings: dict[str, Any]) -> dict[str, Any]:
        is_default = settings.get("model", DEFAULT_MODEL) == DEFAULT_MODEL
        return (
            settings | {"model": "wide"}
            if is_default and settings.get("method") == "paper"
            else settings
        )

    @model_validator(mode="after")
    def _compatible(self) -> Self:
        is_3d, is_paper = self.z_axis is not None or self.in_3d is True, self.method == "paper"
        has_lens, is_nonuniform = is_3d or self.optics is not None, self.mode == "nonuniform"
        conflicts = {
            "The paper's method has no 3D and no optics. Use method 'default', or leave z_axis and "
            "optics out.": is_paper and has_lens,
            "Only the classic restoration takes a number of iterations. Choose restoration "
            "'classic', or leave iterations out.": self.iterations
            and self.restoration != "classic",
            "3D needs linear counts, and takes no gamma. Decode the stack first, or leave z_axis "
            "out.": is_3d and self.gamma not in ("auto", 1),
            "Bleaching is evened out in 3D. Name the z_axis, or leave even_bleaching "
            "out.": self.even_bleaching and not is_3d,
            "remove_haze is for single planes and the default method: in 3D the PSF holds the "
            "haze. Leave remove_haze out, or z_axis and the paper's method.": self.remove_haze
            and (is_3d or is_paper),
            "Non-uniform mode is for single planes, and takes no optics. Use mode 'uniform', or "
            "leave z_axis and optics out.": is_nonuniform and has_lens,
            "A region cannot show how blur changes across the image. Leave the region out, or use "
            "mode 'uniform'.": is_nonuniform and self.region,
        }
        for message in filter(conflicts.get, conflicts):
            raise ValueError(message)
        return self

    @property
    def keywords(self) -> dict[str, Any]:
        """Those of `deblur`."""
        return self.model_dump(exclude=set(OF_BATCHES))

    @property
    def settings(self) -> dict[str, Any]:
        """As a protocol's file has them."""
        return {outer_name(name): getattr(self, name) for name in SETTINGS.values()}

    @property
    def shares_kernels(self) -> bool:
        """By default only the network's uniform kernels are shared, since it can compare those."""
        is_usual = self.mode == "uniform" and self.method != "paper"
        return is_usual if self.shared_kernel == "auto" else self.shared_kernel

    def updated(self, **changes: Any) -> "Options":
        """Return the same with some settings changed, and checked again."""
        return Options(**dict(self) | changes)


def outer_name(name: str) -> str:
    """Return a setting's name in a protocol, which with dashes is that of its flag."""
    return name.removeprefix("in_")


SETTINGS = {
    outer_name(name): name for name in Options.model_fields if name not in ("z_axis", "optics")
}
"""Those that a flag or a protocol can set, by their outer names."""


def about(name: str) -> About:
    """Return how a setting is offered."""
    return next(one for one in Options.model_fields[name].metadata if isinstance(one, About))


def limits_of(name: str) -> list[float]:
    """Return the least and the most that a number may be."""
    bounds = Options.model_fields[name].metadata
    return [getattr(one, end) for end in ("ge", "le") for one in bounds if hasattr(one, end)]


def typed_value(text: str) -> int | float | str:
    """Return what a user typed: a number if it is one. The model explains any mistake."""
    try:
        return int(text) if text.lstrip("-").isdecimal() else float(text)
    except ValueError:
        return text

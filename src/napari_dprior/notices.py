"""What a run found, as data; its words; and warnings that reach the run that they are about.

A `Notice` holds a code and some values. The tables, the report and the widgets go by the code, and
word it last, with the image's lengths and with their own names for the settings.
"""

import contextlib
import logging
import string
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

Notice = dict[str, Any]
"""JSON can hold it. A value may be another notice, or a list of them."""

DEBLURRED, SHARP, UNRELIABLE = "deblurred", "already sharp", "unreliable"
LEFT_ALONE = "left alone"
"""For what is no fluorescence volume, and for a channel that was not chosen."""
DECONVOLVED = "deconvolved"
"""A given kernel was applied, with no verdict."""

KEYWORDS = {
    "lateral": "pixel_size, na and wavelength",
    "z_step": "z_step",
    "refractive_index": "refractive_index",
    "one_kernel": "shared_kernel=True, or --shared-kernel",
}
"""How the functions name the settings that a notice can point to."""

_BLURS = {
    "none": "no blur",
    "lens": "the blur of a lens, {size:1px} wide",
    "diffraction": "the diffraction of a lens in focus, {size:1px} wide",
    "defocus": "the defocus of a lens, {size:1px} wide",
    "aberration": "the aberration of a lens, {size:1px} wide",
    "Gaussian": "a Gaussian blur, {size:1px} wide",
    "drift": "a straight drift, {size:0px} long",
    "irregular": "an irregular blur, {size:0px} long",
    "shake": "the shake of a turning camera, up to {size:0px} long",
    "field": "a lens's blur that changes across the field, from {least:.1f} to {size:1px} wide",
    "psf": "a {modality} PSF, {size:1px} wide and {depth:1planes} deep",
    "aberrated": "{blur}, with aberration",
    "spots": "an irregular PSF, {size:1px} wide and {depth:1planes} deep, in each of its point "
    "sources",
    "haze": "haze that holds {share:.0%} of the light",
    "both": "{first}, and {second}",
}
_REASONS = {
    "found": "The {noun} shows {blur}.",
    "forced": "{reason:clause}; you forced the removal of {blur}.",
    "paper": "The paper's method, which checks nothing, found {blur}.",
    "blank": "The image is blank, so there is no blur to measure.",
    "noise": "The image is nearly all noise, so no blur can be measured.",
    "sharp": "The {noun} is as sharp as its {elements} allow: no blur explains it best.",
    "doubtful": "The image may have {blur}, but that cannot be told from a sharp image of a soft "
    "or faint specimen.",
    "unclear_psf": "The stack shows no PSF clearly enough to tell it from a soft specimen; the "
    "microscope's optics would settle that.",
    "unconfirmed_streaks": "Lights are drawn out into streaks about {length:0px} long, but the "
    "rest of the image does not confirm their shape.",
    "varying_streaks": "Lights are drawn out into streaks about {length:0px} long, but they "
    "differ, so the blur varies; try non-uniform mode, or a region.",
    "contradicted": "The stack has {detail}, or force the removal if the detail is the scanner's.",
    "detail_across": "finer detail across than these optics can pass: check {name.lateral}",
    "detail_along_z": "{way} detail along z than these optics give: check {name.z_step} and "
    "{name.refractive_index}",
    "was_deconvolved": "It was deconvolved already, by {program}, as its metadata says.",
    "labels": "It holds labels or a mask, which are left alone.",
    "one_plane": "It is one plane that was padded to a stack, and has no depth.",
    "looks_transmitted": "It is darker than its bright field as much as it is brighter, as "
    "transmitted light is. If it is fluorescence, give its wavelength.",
    "transmitted": "It shows transmitted light, which is no fluorescence volume.",
    "not_chosen": "It is not among the chosen channels.",
    "alpha": "It is the image's opacity.",
}
_REMARKS = {
    "own_kernel": "Its blur clearly differs from that of the others, so it was estimated on its "
    "own.",
    "varies_with_depth": "It varies with depth, as if the planes ran {way} the coverslip.",
    "assumed_immersion": "The objective was taken to be in {medium}, of index {index:g}; if it is "
    "not, give {name.refractive_index}.",
    "undersampled": "The {noun} is undersampled: Nyquist's rate asks for {steps}.",
    "step": "{microns:.2g} µm {way}",
    "share_of_step": "{share:.0%} of its step {way}",
    "at_bound": "The fit ended at a bound, with a PSF that is {hint}.",
    "too_wide": "wider across than the optics give: check {name.lateral}",
    "too_long": "longer along z than the optics give: check {name.z_step} and "
    "{name.refractive_index}",
    "too_variable": "changing faster than any medium explains: check {name.refractive_index}",
    "odd_pinhole": "unlike that of any pinhole: check modality",
    "at_limit": "at the limit of its {field}: check the optics",
    "mirrored": "The PSF fits the stack only when it is mirrored in z, as if its beads were "
    "scanned the other way, so it was applied mirrored.",
    "unlit": "{planes} blank or unlit (counting from 0), so left as measured and not used.",
    "sheared": "The stack looks sheared by {step:.1f} px a plane, as a light sheet's is before it "
    "is deskewed. Use a PSF from beads that were taken the same way, or deskew it first.",
    "not_applied": "{reason} The kernel was not applied.",
    "in_volumes": "Volume {places}: {remark}",
    "mixed": "{restored} of {count} {noun} were restored and the others left raw, so they cannot "
    "be compared. If their blur is the same, give them one kernel: {name.one_kernel}.",
}
_TEMPLATES = _BLURS | _REASONS | _REMARKS


def notice(code: str, **values: object) -> Notice:
    """Return a notice with the values that its words need."""
    return {"code": code, **values}


@dataclass(frozen=True)
class Verdict:
    """One of the labels, with its grounds and then any remarks."""

    label: str
    notices: tuple[Notice, ...] = ()

    @classmethod
    def of(cls, label: str, code: str, **values: object) -> "Verdict":
        return cls(label, (notice(code, **values),))

    def forced(self, blur: Notice) -> "Verdict":
        """Say that a blur was removed in spite of this."""
        if self.label == DEBLURRED:
            return self
        return Verdict.of(self.label, "forced", reason=self.notices[0], blur=blur)

    def with_notices(self, notices: Iterable[Notice]) -> "Verdict":
        return replace(self, notices=(*self.notices, *notices))


BLANK, NOISE = Verdict.of(UNRELIABLE, "blank"), Verdict.of(UNRELIABLE, "noise")


def codes_in(value: object) -> set[str]:
    """Return the codes of some notices, and of those within them."""
    if isinstance(value, dict):
        return {value["code"]} | codes_in(list(value.values()))
    return set().union(*map(codes_in, value)) if isinstance(value, list | tuple) else set()


def in_words(
    notices: Iterable[Notice],
    steps: tuple[float | None, float | None] = (None, None),
    names: Mapping[str, str] = KEYWORDS,
) -> str:
    """Return sentences. With the pixel size and the z step in µm, they give true lengths too."""
    return " ".join(dict.fromkeys(map(_Words(steps, names).of, notices)))


def length_in_words(microns: float) -> str:
    """Return a length with two digits."""
    unit, size = ("nm", 1e-3) if microns < 0.1 else ("µm", 1) if microns < 1000 else ("mm", 1e3)
    digits = np.format_float_positional(microns / size, 2, unique=False, fractional=False, trim="-")
    return f"{digits} {unit}"


class _Words(string.Formatter):
    """Adds formats for lengths, such as "1px" for one decimal, and "clause" for no full stop."""

    def __init__(self, steps: tuple[float | None, float | None], names: Mapping[str, str]) -> None:
        self._steps, self._names = dict(zip(("px", "planes"), steps, strict=True)), names

    def of(self, told: Notice) -> str:
        return self.format(_TEMPLATES[told["code"]], name=SimpleNamespace(**self._names), **told)

    def format_field(self, value: Any, format_spec: str) -> str:
        if isinstance(value, dict):
            return self.of(value).removesuffix("." if format_spec == "clause" else "")
        if isinstance(value, list):
            return " and ".join(map(self.of, value))
        if (unit := format_spec[1:]) not in self._steps:
            return format(value, format_spec)
        plain, step = f"{value:.{format_spec[0]}f} {unit}", self._steps[unit]
        return f"{length_in_words(value * step)} ({plain})" if step else plain


# Warnings that reach the run that they are about, however many runs overlap.
# `warnings.catch_warnings` changes the whole process, so it cannot keep two threads apart.
# A context variable says who is listening instead.

_LISTENER: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)
_INSTALLING = threading.Lock()


class Routine(str):
    """A warning that tells what was done, and gives no cause to doubt the result."""

    __slots__ = ()


def warn(message: str, category: type[Warning] = UserWarning, stacklevel: int = 2) -> None:
    """Tell the run's listener, or else Python, whose filters show each text only once."""
    if (listener := _LISTENER.get()) is None:
        warnings.warn(message, category, stacklevel=stacklevel + 1)
    else:
        listener(message)


@contextlib.contextmanager
def warnings_to(listener: Callable[[str], None]) -> Iterator[None]:
    """Pass on this context's warnings: ours, and those that a library gives or logs."""
    with _INSTALLING:
        if not isinstance(warnings.showwarning, _Hook):
            warnings.showwarning = _Hook(warnings.showwarning)
    logging.getLogger().addHandler(handler := _Handler(listener))
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)
        logging.getLogger().removeHandler(handler)


def silenced() -> contextlib.AbstractContextManager[None]:
    """Drop this context's warnings."""
    return warnings_to(lambda _: None)


@dataclass(frozen=True)
class _Hook:
    usual: Callable[..., None]

    def __call__(self, message: Warning | str, *details: Any, **more: Any) -> None:
        if (listener := _LISTENER.get()) is None:
            self.usual(message, *details, **more)
        else:
            listener(str(message))


class _Handler(logging.Handler):
    def __init__(self, listener: Callable[[str], None]) -> None:
        super().__init__(logging.WARNING)
        self._listener = listener

    def emit(self, record: logging.LogRecord) -> None:
        if _LISTENER.get() is self._listener:
            self._listener(record.getMessage())

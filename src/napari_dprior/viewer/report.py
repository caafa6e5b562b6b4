"""Results in a microscopist's words, for the widgets."""

import html
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_dprior.io import record
from napari_dprior.notices import DECONVOLVED, Notice, codes_in, in_words, length_in_words
from napari_dprior.reports.gain import GAIN_KEY, Gain
from napari_dprior.result import DeblurResult
from napari_dprior.viewer.drawing import OWN_CONTRAST_KEY, LayerData
from napari_dprior.viewer.runs import LayerRun
from napari_dprior.viewer.source import Source

_MAX_TOLD = 6
_DOUBTS = {"at_bound", "own_kernel", "forced"}
_OWN_CONTRAST = "The result's peaks are brighter, so it is shown at a contrast of its own."
IN_WIDGET = {
    "one_kernel": "choose One for all, under Advanced",
    "lateral": "the pixel, the NA and the emission",
    "z_step": "the z step",
    "refractive_index": "the immersion index",
}
"""How the controls name the settings that a notice can point to."""


COLUMNS = ("verdict", "blur", "finest width")


@dataclass(frozen=True)
class Report:
    """Rich text."""

    line: str
    details: Sequence[str] = ()
    needs_a_look: bool = False


@dataclass(frozen=True)
class Row:
    """What became of one plane or volume."""

    source: Source
    index: tuple[int, ...]
    name: str
    verdict: str
    blur: str
    reason: str
    gain: Gain | None

    @property
    def cells(self) -> list[str]:
        """Its name, and then the `COLUMNS`."""
        widths = self.gain and self.gain.across
        change = f"{widths.source:.2g} → {widths.result:.2g} {widths.unit}" if widths else ""
        return [self.name or self.source.name, self.verdict, self.blur, change]

    @property
    def in_full(self) -> str:
        return f"{self.reason} {self.gain or ''}".strip()


def rows(runs: Sequence[LayerRun]) -> list[Row]:
    """Return a row for each plane or volume. Frames that share a kernel and a verdict have one."""
    return [row for run in runs for row in _rows_of(run, named=len(runs) > 1)]


def describe(runs: Sequence[LayerRun]) -> Report:
    """Return the verdicts with their reasons and gains, and what to do next."""
    found = rows(runs)
    verdicts = Counter(row.verdict for row in found)
    counts = ", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common())
    head = f"<b>{(counts if len(verdicts) > 1 else found[0].verdict).capitalize()}.</b>"
    told = found if len(found) <= _MAX_TOLD else _examples(found)
    lines = _by_name([(row.name, row.in_full) for row in told], len(found) > 1)
    if (gamma := max(np.max(run.result.gamma) for run in runs)) != 1:
        lines.append(f"It was restored as a photograph with gamma {gamma:g}, and coded again.")
    if any(run.own_contrast for run in runs):
        lines.append(_OWN_CONTRAST)
    warned = [_reworded(run.found.warnings, run.source) for run in runs]
    warned += [text for run in runs for text in run.notices]
    lines += map(_escaped, filter(None, dict.fromkeys(warned)))
    lines += advise([(run.source, run.result) for run in runs])
    notices = (record.notices_in(run.result.notices, np.shape(run.result.verdict)) for run in runs)
    doubts = _DOUBTS & codes_in([list(one) for one in notices])
    is_plain = set(verdicts) <= {"deblurred", "left alone"} and not any(warned) and not doubts
    return Report(head if is_plain else f"{head} See the details.", lines, not is_plain)


def rows_of_given_kernel(results: Sequence[tuple[Source, LayerData]]) -> list[Row]:
    """Return a row for each plane or volume whose gain was measured, or else for its source."""
    found = []
    for source, (_, keywords, _) in results:
        note = keywords["metadata"][record.KEY]
        gains: Any = np.array(note[GAIN_KEY], object)
        depth = note["options"].get("z_axis")
        measured = list(filter(gains.__getitem__, np.ndindex(gains.shape)))
        for index in measured or [(0,) * gains.ndim]:
            middle = () if depth is None else (source.planes[depth] // 2,)
            place = index if depth is None else (*index[:depth], *middle, *index[depth:])
            name, gain = _name(source, place, depth, len(results) > 1), gains[index]
            found.append(Row(source, place, name, DECONVOLVED, "", "", gain and Gain.of(gain)))
    return found


def of_given_kernel(
    results: Sequence[tuple[Source, LayerData]], notices: Sequence[str], origin: Sequence[str]
) -> Report:
    """Report on results of a given kernel. `origin` is rich text on how that was made."""
    told = [(row.name, row.in_full) for row in rows_of_given_kernel(results) if row.gain]
    lines = _by_name(told[:_MAX_TOLD], len(told) > 1)
    if any(keywords["metadata"][OWN_CONTRAST_KEY] for _, (_, keywords, _) in results):
        lines.append(_OWN_CONTRAST)
    line = "<b>Done.</b> The kernel was applied, with no verdict."
    return Report(line, [*map(_escaped, notices), *lines, *origin], bool(notices))


def of_preview(sources: Sequence[Source], reasons: Sequence[Sequence[Notice]]) -> Report:
    """Return what a preview found in each source; with a given kernel, the reasons are empty."""
    told = [(s.name, _reworded(x, s)) for s, x in zip(sources, reasons, strict=True) if x]
    line = "<b>Preview.</b> Press Deblur to restore all of it in the same way."
    return Report(line, _by_name(told, len(sources) > 1), needs_a_look=True)


def _by_name(told: Sequence[tuple[str, str]], named: bool) -> list[str]:
    return [f"<b>{_escaped(name)}:</b> " * named + _escaped(text) for name, text in told]


def _examples(found: Sequence[Row]) -> list[Row]:
    """Return a row for each verdict of each source; the table has the others."""
    ordered = sorted(found, key=lambda row: bool(row.gain))
    chosen = {(row.source.name, row.verdict): row for row in ordered}.values()
    return [row for row in found if any(row is one for one in chosen)]


def _rows_of(run: LayerRun, named: bool) -> list[Row]:
    source, result, found = run.source, run.result, []
    depth, gains = result.options["z_axis"], np.array(run.gain, object)
    for index in np.ndindex(source.planes):
        if depth is not None and index[depth] != source.planes[depth] // 2:
            continue
        own = result_index(result, index)
        verdict, kind, size = (
            np.asarray(values)[own].item()
            for values in (result.verdict, result.blur_kind, result.blur_size)
        )
        reason = result.notices[own] if own else result.notices
        pixel, gain = source.voxel_size[0], None
        length = length_in_words(size * pixel) if pixel else f"{size:.1f} px"
        if kind != "none" and (fields := gains[own]):
            said = "undersampled" in codes_in(reason)
            gain = Gain.of(fields | {"undersampling": None} if said else fields)
        blur, name = f"{kind}, {length}" * (kind != "none"), _name(source, index, depth, named)
        found.append(Row(source, index, name, verdict, blur, _reworded(reason, source), gain))
    axis = source.letters.index("C") if "C" in source.letters else None
    by_channel: dict[int, list[Row]] = defaultdict(list)
    for row in found:
        by_channel[0 if axis is None else row.index[axis]].append(row)
    if not np.all(result.pooled) or any(
        len({row.reason for row in own}) > 1 for own in by_channel.values()
    ):
        return found
    names = {n: f"{source.name}, c {n}" if len(by_channel) > 1 else source.name for n in by_channel}
    return [
        replace(
            row := own[len(own) // 2],
            name=names[n],
            reason=f"{row.reason} All {len(own)} share one kernel.",
        )
        for n, own in by_channel.items()
    ]


def _name(source: Source, index: Sequence[int], depth: int | None, named: bool) -> str:
    return f"{source.name * named} {plane_name(source, index, depth)}".strip()


def result_index(result: DeblurResult, index: tuple[int, ...]) -> tuple[int, ...]:
    """Return where a result has its entry for a plane, which in 3D is its volume's."""
    return tuple(at for axis, at in enumerate(index) if axis != result.options["z_axis"])


def plane_name(source: Source, index: Sequence[int], depth: int | None = None) -> str:
    """Return a plane's place on the sliders, or with a `depth` axis its volume's."""
    places = list(zip(source.letters, source.in_layer(index).values(), strict=True))
    kept = (place for axis, place in enumerate(places) if axis != depth)
    return ", ".join(f"{at}" if x == "Q" else f"{x.lower()} {at}" for x, at in kept)


def _reworded(notices: Iterable[Notice], source: Source) -> str:
    return in_words(notices, source.voxel_size, IN_WIDGET)


def _escaped(text: str) -> str:
    return html.escape(text.strip(), quote=False)


_NEEDED = ("na", "wavelength", "pixel_size")
_FORCE = "Force, under Advanced, applies the best guess."


def advise(runs: Sequence[tuple[Source, DeblurResult]]) -> list[str]:
    """Return each sentence that applies to any of the runs, once."""
    return list(dict.fromkeys(line for run in runs for line in _of_run(*run)))


def _of_run(source: Source, result: DeblurResult) -> Iterator[str]:
    verdicts, in_3d = set(np.ravel(result.verdict)), result.optics is not None
    if "deblurred" in verdicts:
        yield "Check it with Show before. If it is noisy or rings, raise the smoothness."
    if not source.upright:
        yield "These are the sections on screen, and not planes of y and x."
    if "Z" in source.letters and not in_3d:
        yield "Most blur in a z-stack is light from other planes: try 3D."
    told = record.notices_in(result.notices, np.shape(result.verdict))
    for verdict, codes in zip(np.ravel(result.verdict), map(codes_in, told), strict=True):
        if verdict not in ("deblurred", "left alone") and "blank" not in codes:
            yield _remedy(source, result, verdict, codes)


def _remedy(source: Source, result: DeblurResult, verdict: str, codes: set[str]) -> str:
    options, in_3d = result.options, result.optics is not None
    if options["force"]:
        return "You forced this result, so check it with Show before."
    has_optics = all(one and all(map(one.get, _NEEDED)) for one in np.ravel(options["optics"]))
    if verdict == "already sharp":
        if "was_deconvolved" in codes:
            return "Deconvolving twice makes up detail. Use the raw image."
        if in_3d or has_optics:
            return "What is already sharp is left as it is."
        return "To sharpen even a plane in focus, tick Use the optics on planes, under Advanced."
    if "noise" in codes or (np.size(result.verdict) > 1 and "T" in source.letters):
        if np.size(result.verdict) > 1 and not options["shared_kernel"]:
            return "To pool the evidence of all frames, choose One for all, under Advanced."
        if "noise" in codes:
            return "With so little signal, take the blur from beads or from the optics."
    if in_3d and has_optics:
        return f"Correct the optics above, or take the blur from beads. {_FORCE}"
    if in_3d:
        return f"Fill in the NA, the emission, the pixel and the z step above. {_FORCE}"
    also = "" if has_optics else ", or Use the optics on planes"
    return f"Under Advanced, try a region with clear detail{also}. {_FORCE}"

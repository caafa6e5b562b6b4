"""``dprior deblur``: each file in turn, going on past those that fail."""

import hashlib
import json
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from napari_dprior.cli import outputs
from napari_dprior.cli.processing import in_dtype, restore
from napari_dprior.formats import ome_zarr, tiff
from napari_dprior.formats.kernel_file import load_kernel
from napari_dprior.formats.reading import find_images, read
from napari_dprior.images import devices
from napari_dprior.images.stack import is_lazy
from napari_dprior.networks import weight_files
from napari_dprior.options import Options

Report = Callable[[float], None]


@dataclass(frozen=True)
class Batch:
    """The settings of one command."""

    folder: Path
    options: Options
    kernel: Path | None
    keep_dtype: bool
    overwrite: bool
    residual: bool

    def run(self, inputs: Sequence[Path]) -> int:
        """Deblur every image under `inputs`, and return how many failed."""
        if self.residual and self.kernel is not None:
            raise ValueError(
                "--residual belongs to a blind run. Leave it out, or leave out --kernel."
            )
        devices.resolve(self.options.device)
        weight_files.load_classifier(self.options.model, devices.CPU)
        kernel = None if self.kernel is None else load_kernel(self.kernel)
        jobs = outputs.assign(_sources(inputs), self.folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        failures = 0
        layout = "{percentage:3.0f}%|{bar}| {n:.1f}/{total} files [{elapsed}<{remaining}]"
        with tqdm(total=len(jobs), bar_format=layout, mininterval=0.5) as bar:
            for number, job in enumerate(jobs):

                def report(fraction: float, number: int = number) -> None:
                    bar.update(max(0, min(number + fraction, len(jobs) - 1e-9) - bar.n))

                try:
                    _say(f"{job.source}: {self._process(job, kernel, report)}", sys.stdout)
                except Exception as error:  # Lazy files can fail in any decoder, at any time.
                    failures += 1
                    _say(f"{job.source}: failed. {error}", sys.stderr)
                report(1)
        if failures:
            _say(f"dprior: {failures} of {len(jobs)} files failed.", sys.stderr)
        return failures

    def _process(self, job: outputs.Outputs, kernel: Any, report: Report) -> str:
        parts = outputs.PARTS[: 1 if kernel is not None else 4 if self.residual else 3]
        request = self._request(job.source, kernel)
        missing = [part for part in parts if self.overwrite or not job.path(part).exists()]
        ours = (job.earlier_record() or {}).get("request") == request
        if (
            not self.overwrite
            and not ours
            and (len(missing) < len(parts) or job.record_path.exists())
        ):
            raise ValueError(
                f"Results named {job.stem.name} exist, from other options or other data. "
                "Add --overwrite, or choose another folder."
            )
        if not missing:
            return "skipped, already done"
        replaces_ours = job.earlier_record() is not None
        picture = read(job.source)
        share = 0.3 if is_lazy(picture.array) else 1
        results, note = restore(picture, self.options, kernel, lambda done: report(share * done))
        if self.keep_dtype:
            results["deblurred"] = in_dtype(results["deblurred"], picture.array.dtype)
        if self.kernel is not None:
            note["kernel"] = str(self.kernel)
        note |= {"source": str(job.source), "request": request}
        paths = [job.record_path, *map(job.path, missing)]
        job.stem.parent.mkdir(parents=True, exist_ok=True)
        try:
            outputs.draft_of(job.record_path).write_text(json.dumps(note, indent=2), "utf-8")
            for part in missing:
                draft, result = outputs.draft_of(job.path(part)), results[part]
                outputs.discard(draft)
                write = ome_zarr.write if result.flavour == "zarr" else tiff.write
                write(draft, result, note, lambda done: report(share + (1 - share) * done))
            for path in paths:
                outputs.publish(path)
            if self.overwrite and "residual" not in parts and replaces_ours:
                outputs.discard(job.path("residual"))  # It describes the result just replaced.
        finally:
            for path in paths:
                outputs.discard(outputs.draft_of(path))
        return _summary(note)

    def _request(self, source: Path, kernel: Any) -> dict[str, Any]:
        """Return what must be the same for earlier results to count as done."""
        request = asdict(self.options) | {
            "keep_dtype": self.keep_dtype,
            "kernel": None if kernel is None else hashlib.sha256(kernel.tobytes()).hexdigest(),
            "bytes": source.stat().st_size if source.is_file() else None,
        }
        del request["device"]
        if request["restoration"] == Options.restoration:  # Records of 0.1.0 do not name it.
            del request["restoration"]
        return dict(json.loads(json.dumps(request)))


def _sources(inputs: Sequence[Path]) -> list[tuple[Path, Path]]:
    """Pair each image with the subfolder that it was found in."""
    found = [
        (path, Path() if path == given else path.parent.relative_to(given))
        for given in inputs
        for path in find_images(given)
        if path == given or not outputs.is_result(path)
    ]
    if not found:
        raise ValueError("No images were found. Give TIFF, PNG, JPEG or OME-Zarr, or their folder.")
    return found


def _summary(note: dict[str, Any]) -> str:
    verdicts = Counter(np.ravel(note.get("verdict", "deconvolved")).tolist())
    if verdicts.total() > 1:
        return "planes: " + ", ".join(f"{n} {verdict}" for verdict, n in verdicts.most_common())
    return f"{next(iter(verdicts))}. {np.ravel(note.get('reason', ''))[0]}".strip()


def _say(line: str, stream: Any) -> None:
    """Print above the progress bar, on a console of any encoding."""
    encoding = stream.encoding or "utf-8"
    tqdm.write(line.encode(encoding, "backslashreplace").decode(encoding), stream)

"""Score `deblur` on folders of cases. See cases.py for their layout."""

import argparse
import ast
import csv
import time
from pathlib import Path

import cases
import numpy as np
from metrics import grey, psnr

from napari_dprior import deblur, deconvolve

HARM_DB = 0.5


def score(case: cases.Case, options: dict[str, object], with_ratio: bool) -> dict[str, object]:
    """Run one case. The error ratio compares the found kernel with the true one."""
    start = time.perf_counter()
    result = deblur(case.blurred, channel_axis=case.channel_axis, **options)
    row = {"case": case.name, "seconds": time.perf_counter() - start, "verdict": result.verdict}
    row |= {"input": psnr(case.blurred, case), "latent": psnr(result.latent, case), "ratio": ""}
    if with_ratio and case.kernel is not None:
        best = psnr(deconvolve(grey(case.blurred), case.kernel), case)
        row["ratio"] = 10 ** ((best - row["latent"]) / 10)
    return row


def score_known(case: cases.Case, options: dict[str, object]) -> dict[str, object]:
    """Run one case with its true kernel."""
    start = time.perf_counter()
    latent = deconvolve(case.blurred, case.kernel, channel_axis=case.channel_axis, **options)
    row = {"case": case.name, "seconds": time.perf_counter() - start, "verdict": "deblurred"}
    return row | {"input": psnr(case.blurred, case), "latent": psnr(latent, case)}


def summary(rows: list[dict[str, object]]) -> str:
    """Return the means, and the counts of cases harmed and left unchanged."""
    mean = {key: np.mean([row[key] for row in rows]) for key in ("input", "latent", "seconds")}
    harmed = sum(row["latent"] < row["input"] - HARM_DB for row in rows)
    declined = sum(row["verdict"] != "deblurred" for row in rows)
    means = " ".join(f"{key}={value:.2f}" for key, value in mean.items())
    return f"cases={len(rows)} {means} harmed={harmed} unchanged={declined}"


def option(text: str) -> tuple[str, object]:
    """Parse KEY=VALUE."""
    key, _, value = text.partition("=")
    try:
        return key, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return key, value


def main() -> None:
    """Print a line for each folder."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--synthesise", type=int, metavar="N", help="first make N cases there")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="score one case in N")
    parser.add_argument("--size-given", action="store_true", help="pass each case's kernel_size")
    parser.add_argument("--known", action="store_true", help="give deconvolve the true kernel")
    parser.add_argument("--set", action="append", default=[], type=option, metavar="KEY=VALUE")
    parser.add_argument("--save", type=Path, metavar="FOLDER", help="write each case's figures")
    arguments = parser.parse_args()
    for folder in arguments.folders:
        if arguments.synthesise:
            cases.synthesise(folder, arguments.synthesise)
        rows = []
        for case in cases.load(folder, arguments.every):
            if arguments.known:
                rows.append(score_known(case, dict(arguments.set)))
                continue
            size = {"kernel_size": case.kernel_size} if arguments.size_given else {}
            rows.append(score(case, size | dict(arguments.set), arguments.save is not None))
        print(folder.name, summary(rows), flush=True)
        if arguments.save:
            arguments.save.mkdir(parents=True, exist_ok=True)
            with (arguments.save / f"{folder.name}.csv").open("w", newline="") as file:
                writer = csv.DictWriter(file, rows[0].keys())
                writer.writeheader()
                writer.writerows(rows)


if __name__ == "__main__":
    main()

"""Lengths in a microscopist's units."""

import re

import numpy as np


def in_words(microns: float) -> str:
    """Return a length with two digits."""
    unit, size = ("nm", 1e-3) if microns < 0.1 else ("µm", 1) if microns < 1000 else ("mm", 1e3)
    digits = np.format_float_positional(microns / size, 2, unique=False, fractional=False, trim="-")
    return f"{digits} {unit}"


def with_lengths(reason: str, pixel_size: float | None, z_step: float | None) -> str:
    """Put the true length before each one in pixels or planes, where the step in µm is known."""

    def both(match: re.Match[str]) -> str:
        step = z_step if match[2] == "planes" else pixel_size
        return f"{in_words(float(match[1]) * step)} ({match[0]})" if step else match[0]

    return re.sub(r"(\d[\d.]*) (px|planes)(?= wide| deep| long| across)", both, reason)

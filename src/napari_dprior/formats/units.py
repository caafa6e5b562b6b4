"""Units of length and time, as each format spells them."""

from typing import NamedTuple


class Unit(NamedTuple):
    """One unit."""

    symbol: str
    """As OME-XML spells it."""
    name: str
    """As OME-Zarr and pint spell it."""
    size: float
    """In µm, or in seconds."""
    is_length: bool


_KNOWN = {
    Unit("pm", "picometer", 1e-6, True): (),
    Unit("Å", "angstrom", 1e-4, True): ("a", "\N{ANGSTROM SIGN}", "ångström"),
    Unit("nm", "nanometer", 1e-3, True): (),
    Unit("µm", "micrometer", 1, True): ("um", "micron", "\N{GREEK SMALL LETTER MU}m"),
    Unit("mm", "millimeter", 1e3, True): (),
    Unit("cm", "centimeter", 1e4, True): (),
    Unit("m", "meter", 1e6, True): (),
    Unit("km", "kilometer", 1e9, True): (),
    Unit("in", "inch", 25400, True): ("inches",),
    Unit("ps", "picosecond", 1e-12, False): ("psec",),
    Unit("ns", "nanosecond", 1e-9, False): ("nsec",),
    Unit("µs", "microsecond", 1e-6, False): ("us", "usec", "µsec"),
    Unit("ms", "millisecond", 1e-3, False): ("msec",),
    Unit("s", "second", 1, False): ("sec",),
    Unit("min", "minute", 60, False): (),
    Unit("h", "hour", 3600, False): ("hr",),
    Unit("d", "day", 86400, False): (),
}
_SPELLINGS = {
    spelling.casefold(): unit
    for unit, others in _KNOWN.items()
    for word in (unit.name, unit.name.replace("meter", "metre"), *others)
    for spelling in (unit.symbol, word, *[f"{word}s"] * (len(word) > 2 or word == "hr"))
}


def lookup(text: str) -> Unit | None:
    """Return the unit that a file means, if it is one of length or time."""
    text = text.strip()
    # OME-XML tells mega- from milli- by case alone.
    return None if text in ("Mm", "Ms", "Pm", "Ps") else _SPELLINGS.get(text.casefold())


def convert(value: float, source: str, target: str) -> float | None:
    """Return a value in another unit, or None unless both are known and of one kind."""
    old, new = lookup(source), lookup(target)
    return value * old.size / new.size if old and new and old.is_length == new.is_length else None

"""Whether two `units` attributes spell the same unit. Nothing is ever converted."""

import re
from collections import Counter

# Symbols keep their case, which tells mm from Mm. Their names are matched in any.
_NAMES = {
    "K": r"kelvins?|deg(rees?)?_?k(elvin)?|°k",
    "degC": r"celsius|deg(rees?)?_?c(elsius)?|°c",
    "degF": r"fahrenheit|deg(rees?)?_?f(ahrenheit)?|°f",
    "degN": r"degrees?_?n(orth)?",
    "degE": r"degrees?_?e(ast)?",
    "deg": r"degrees?|°",
    "rad": r"radians?",
    "m": r"met(er|re)s?",
    "km": r"kilomet(er|re)s?",
    "cm": r"centimet(er|re)s?",
    "mm": r"millimet(er|re)s?",
    "s": r"sec(ond)?s?",
    "min": r"minutes?",
    "h": r"hours?|hr",
    "d": r"days?",
    "g": r"grams?",
    "kg": r"kilograms?",
    "Pa": r"pascals?",
    "hPa": r"hectopascals?|hpa|mb|mbar|millibars?",
    "W": r"watts?",
    "J": r"joules?",
    "N": r"newtons?",
    "%": r"percent",
}
_FACTOR = re.compile(
    r"\s*(?P<sign>[/.*]?)\s*(?P<unit>[A-Za-z_°%]+)(?:\^|\*\*)?(?P<power>[-+]?\d+)?"
)


def are_same(first: object, second: object) -> bool:
    return _powers(str(first)) == _powers(str(second))


def require_same(first: str | None, second: str | None, what: str) -> None:
    """Unless either is unknown."""
    if first and second and first != second and not are_same(first, second):
        raise ValueError(
            f"{what} begins in the units {first!r} and goes on in {second!r}; convert them to one"
        )


def _powers(text: str) -> dict[str, int]:
    """``m/s`` and ``meters s**-1`` as the same powers of symbols. Other text is one symbol."""
    text = re.sub(r"(?i)\b(deg(?:rees?)?) +", r"\1_", text.strip()).replace(" per ", "/")
    if _FACTOR.sub("", text):
        return {text: 1}
    powers: Counter[str] = Counter()
    for sign, unit, power in _FACTOR.findall(text):
        named = (own for own, names in _NAMES.items() if re.fullmatch(names, unit.lower()))
        powers[next(named, unit)] += int(power or 1) * (-1 if sign == "/" else 1)
    return dict(powers)

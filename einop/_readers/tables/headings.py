"""What the heading of a column says about it: that it names the samples, or that it may."""

import re

_UNITS_OF_STUDY = (
    "sample|specimen|subject|patient|participant|respondent|individual|animal|station|site|plot|"
    "run|trial|test|experiment|batch|lot|rep|replicate|block|well|vial|case|record|item|row|"
    "obs|observation|scan|serial|probe"
)
_NUMBER = "no|nr|num|number|nummer|#|n°|nº|№"
_IDENTIFIER = re.compile(
    rf"(.+ )?(id|name)|(id|{_UNITS_OF_STUDY}) ?(id|name|code|label|index|{_NUMBER})|"
    r"sample|specimen|index|label|row|#|nr|station|subject|year|date|"
    r"row ?names?|(object|[fou]|uu|gu)id|unnamed \d+|level \d"
)
_COUNTER = re.compile(
    rf"{_UNITS_OF_STUDY}|{_NUMBER}|code|year|yr|month|week|day|doy|hour|minute|datum|jahr"
)
_CATEGORY = re.compile(
    r"country|region|state|city|location|species|taxon|gene|protein|compound|analyte|element|"
    r"material|product|variety|group|class|category|treatment|condition|wavelength|wavenumber|m z"
)


def is_identifier(heading: str) -> bool:
    """Such as ``SampleID`` or ``Run no.``, which no measurement is called."""
    # In capitals, NO is a gas.
    return heading in ("No", "No.", "no.", "...1") or bool(_IDENTIFIER.fullmatch(_words(heading)))


def is_counter(heading: str) -> bool:
    """Such as ``Run`` or ``hour``, which labels the samples if its values look the part."""
    return heading != "NO" and bool(_COUNTER.fullmatch(_words(heading)))


def is_category(heading: str) -> bool:
    """Such as ``Country``, which is more often above the labels than one of them."""
    return is_counter(heading) or bool(_CATEGORY.fullmatch(_words(without_units(heading))))


def without_units(heading: str) -> str:
    return re.sub(r"\s*[(\[].*", "", heading)


def _words(heading: str) -> str:
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)
    return " ".join(re.findall(r"[^\s_.:/-]+", parted.lower()))

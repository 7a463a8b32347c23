"""What the lines above a record's numbers say: unit, time step and count."""

import re
from typing import NamedTuple

from torchmeso.models._text import NUMBER, RecordError, Row, to_float

STANDARD_GRAVITY = 9.80665
_LENGTHS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "in": 0.0254, "inch": 0.0254, "ft": 0.3048}
_NAMED = {"g": STANDARD_GRAVITY, "mg": STANDARD_GRAVITY / 1000, "%g": STANDARD_GRAVITY / 100, "gal": 0.01}
UNIT_NAMES = "'g', 'mg', '%g', 'gal', 'm/s2', 'cm/s2', 'mm/s2', 'in/s2' or 'ft/s2'"
FORMAT_NAMES = "a PEER AT2, K-NET, KiK-net, ESM, SMC, CSMIP V2 or COSMOS file, or columns of text or CSV"

_SECOND = r"s(?:ec(?:ond)?s?)?"
_PER_SQUARE_SECOND = (
    rf"(?<![a-z])(?P<length>mm|cm|m|inch|in|ft)"
    rf"(?:(?:\s*/\s*|[_ ]per[_ ]|_){_SECOND}\s*(?:(?:\^|\*\*)?\s*2|/\s*{_SECOND})|[\s.·*]*s\^?-2)(?![a-z\d])"
)
_NAME = r"(?P<name>%\s?g|mg|gal|g)(?:'?s)?"
# A lone "g" is a unit only where one is announced: not in "Station G" or in the symbol a_g.
_ANNOUNCED = r"(?:[(\[]\s*|\bunits?\b(?:\s+(?:of|are|is))?[\s:=,;\"]*|\bin\s+|\bacc[a-z.]*[\s_/:,]+|^\s*)"
_PATTERNS = (re.compile(_PER_SQUARE_SECOND), re.compile(rf"{_ANNOUNCED}{_NAME}(?=\s*(?:$|[)\],;.\"|\t])|\s+[a-z(])"))
_MULTIPLE = re.compile(r"(?:\d\s*[*x×]?\s*|[*x×]\s*10\S*\s*)$")
_SCALED = re.compile(r"\s*(?:[*x×/]\s*\d)")

_IN_UNIT = r"(?:[\s\"',;]*[(\[]\s*(?P<before>m?s)(?:ec)?\s*[)\]])?"
# The comma in "DT= ,0200" is a decimal sign; those in "dt,0.02" and "DT=,0.02" are separators.
_BETWEEN = r"(?:[\s:=;|\"']|(?<![\s=:]),|,(?=\D|\d+\.))*"
_COUNT = re.compile(r"\b(?:npts|ndata|n(?:umber|o\.?)[ _]of[ _](?:data(?: points)?|points|samples))[\s:=,;|\"']*(\d+)")
_STEP_NAME = r"\b(?:dt|time[ _]?step|sampl(?:e|ing)[ _](?:interval|period)(?:_s)?|delta[ _]?t)"
_STEP = re.compile(rf"{_STEP_NAME}{_IN_UNIT}{_BETWEEN}(?P<value>{NUMBER})\s*(?P<after>ms)?")
_RATE = re.compile(
    rf"^\W*sampl(?:e|ing)[ _](?:rate|freq[a-z]*)(?:\W*_?hz[)\]]?)?{_BETWEEN}(?P<value>{NUMBER})\W*(?:hz|sps|$)"
)
_OLD_AT2 = re.compile(rf"^[\s\"']*(\d+)[\s,;\"']+?({NUMBER})[\s,;\"']+npts[\s,;\"']+dt")
_OTHER_QUANTITY = re.compile(
    r"^\W*(?:data[ _]type\W+)?(velocity|displacement)(?:\W+time\W+(?:series|history)|\W*$)"
    r"|^\W*units?\W+(counts|volts)\b"
    r"|^\W*(?:acceleration )?((?:response|design|fourier|power)(?: amplitude)? spectr(?:um|a))\b(?!.*(?:compat|match))"
)


class Stated(NamedTuple):
    """A value that the file states, and the line that does."""

    value: float
    line: int


class Header(NamedTuple):
    unit: Stated | None  # m/s² for each unit of the file
    dt: Stated | None
    npts: Stated | None
    period: Stated | None = None  # of the sampling; it yields to a column of times, which may have been thinned


def find_unit(text: str) -> float | None:
    """The m/s² in the acceleration unit that ``text`` names, if it names one plainly."""
    text = text.lower().replace("\u2212", "-")
    for pattern in _PATTERNS:
        match = pattern.search(text)
        if match is None:
            continue
        group = match.lastgroup or ""
        # After a number it is a peak ("0.3 g") or a multiple ("0.001 g"), and neither is the unit.
        if _MULTIPLE.search(text[: match.start(group)]) or _SCALED.match(text, match.end()):
            continue
        return _LENGTHS[match[group]] if group == "length" else _NAMED[match[group].replace(" ", "")]
    return None


def states_size(row: Row) -> bool:
    """Whether this is the line of an AT2 header that gives the count and the step."""
    text = row.text.lower()
    return bool(_OLD_AT2.match(text) or (_COUNT.search(text) and _STEP.search(text)))


def read_header(rows: list[Row]) -> Header:
    """Collect what the title lines state; of two statements, the one nearer the numbers holds."""
    unit = dt = npts = period = None
    for row in rows:
        text = row.text.lower()
        if other := _OTHER_QUANTITY.match(text):
            raise RecordError(
                row.line, f"this file holds {other[other.lastindex or 0]}. Give the record of acceleration."
            )
        spaced = re.sub(r"[\s,;\"]+", " ", text)
        if (re.search(r"unit|acc", text) or len(spaced.split()) == 1) and (factor := find_unit(spaced)) is not None:
            unit = Stated(factor, row.line)
        if old := _OLD_AT2.match(text):
            npts, dt = Stated(int(old[1]), row.line), Stated(to_float(old[2]), row.line)
            continue
        if count := _COUNT.search(text):
            npts = Stated(int(count[1]), row.line)
        if step := _STEP.search(text):
            dt = Stated(to_float(step["value"]) * (1e-3 if "ms" in (step["before"], step["after"]) else 1), row.line)
        if (rate := _RATE.match(text)) and to_float(rate["value"]) > 0:
            period = Stated(1 / to_float(rate["value"]), row.line)
    return Header(unit, dt, npts, period)

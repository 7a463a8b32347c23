"""What the lines above a record's numbers say: unit, time step and count."""

import re

from torchmeso.models._channel import Channel, Stated
from torchmeso.models._text import NUMBER, RecordError, Row, to_float

STANDARD_GRAVITY = 9.80665
_LENGTHS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "in": 0.0254, "inch": 0.0254, "ft": 0.3048}
_NAMED = {"g": STANDARD_GRAVITY, "mg": STANDARD_GRAVITY / 1000, "%g": STANDARD_GRAVITY / 100, "gal": 0.01}
UNIT_NAMES = "'g', 'mg', '%g', 'gal', 'm/s2', 'cm/s2', 'mm/s2', 'in/s2' or 'ft/s2'"

_SECOND = r"s(?:ec(?:ond)?s?)?"
_LENGTH_UNIT = re.compile(
    rf"(?<![a-z])(?P<unit>mm|cm|m|inch|in|ft)"
    rf"(?:(?:\s*/\s*|[_ ]per[_ ]|_){_SECOND}\s*(?:(?:\^|\*\*)?\s*2|/\s*{_SECOND})|[\s.·*]*s\^?-2)(?![a-z\d])"
)
# A lone "g" is a unit only where one is announced: not in "Station G" or in the symbol a_g.
_ANNOUNCED = r"(?:[(\[]\s*|\bunits?\b(?:\s+(?:of|are|is))?[\s:=,;\"]*|\bin\s+|\bacc[a-z.]*[\s_/:,]+|^\s*)"
_NAMED_UNIT = re.compile(rf"{_ANNOUNCED}(?P<unit>%\s?g|mg|gal|g)(?:'?s)?(?=\s*(?:$|[)\],;.\"|\t])|\s+[a-z(])")
# After a number it is a peak ("0.3 g") or a multiple ("0.001 g"), and neither is the unit.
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


def find_unit(text: str) -> float | None:
    """The m/s² in the acceleration unit that `text` names, if it names one plainly."""
    text = text.lower().replace("\u2212", "-")
    for pattern, factors in ((_LENGTH_UNIT, _LENGTHS), (_NAMED_UNIT, _NAMED)):
        match = pattern.search(text)
        if match and not _MULTIPLE.search(text[: match.start("unit")]) and not _SCALED.match(text, match.end()):
            return factors[re.sub(r"\s", "", match["unit"])]
    return None


def states_size(row: Row) -> bool:
    """Whether this is the line of an AT2 header that gives the count and the step."""
    text = row.text.lower()
    return bool(_OLD_AT2.match(text) or (_COUNT.search(text) and _STEP.search(text)))


def read_header(rows: list[Row]) -> Channel:
    """Collect what the title lines state; of two statements, the one nearer the numbers holds."""
    channel = Channel()
    for row in rows:
        line, text = row.line, row.text.lower()
        if other := _OTHER_QUANTITY.match(text):
            raise RecordError(line, f"this file holds {other[other.lastindex or 0]}. Give the record of acceleration.")
        spaced = re.sub(r"[\s,;\"]+", " ", text)
        if (re.search(r"unit|acc", text) or len(spaced.split()) == 1) and (factor := find_unit(spaced)):
            channel.unit = Stated(factor, line)
        if count := _COUNT.search(text):
            channel.count = Stated(int(count[1]), line)
        if step := _STEP.search(text):
            channel.dt = Stated(to_float(step["value"]) * (1e-3 if "ms" in step.group("before", "after") else 1), line)
        if old := _OLD_AT2.match(text):
            channel.count, channel.dt = Stated(int(old[1]), line), Stated(to_float(old[2]), line)
        if (rate := _RATE.match(text)) and to_float(rate["value"]) > 0:
            channel.period = Stated(1 / to_float(rate["value"]), line)
    return channel

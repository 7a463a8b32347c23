"""The strong-motion agencies' own formats, each a few patterns for one reader."""

import re
from itertools import pairwise
from typing import NamedTuple

from torchmeso.models._channel import FORMAT_NAMES, Cell, Channel, Stated, choose
from torchmeso.models._headers import find_unit
from torchmeso.models._text import NUMBER, RecordError, to_float

_N = rf"(?>{NUMBER})"
_WHOLE = r"(?:\s*-?\d++(?![.,]))"
_REAL = rf"(?:\s*{_N})"
_WIDTH = r"(?:.*\(\d*[a-z](?P<width>\d+)[.\d]*\))?"  # of a Fortran format, such as (8F10.5)
_SMC_TITLE = r"^\d (?:(?:un)?corrected accelerogram|velocity|displacement|response spectra|fourier amp|unknown)"
_UNKNOWN = 1e38  # SMC writes 1.7e38 for a value that it does not know, and COSMOS a negative one


class AgencyFormat(NamedTuple):
    """Patterns are searched in one channel's text, in lower case. Their groups are what the header states.

    The step is `dt`, `ms` or 1 / `rate`, and the number of samples `count`, or `duration` over the step. A value is in
    units of `gain` / `full` times `unit`, and is a `quantity`. Values that touch are `width` characters each.
    """

    name: str
    mark: str  # what tells the format from all others
    first: str  # the first line of each channel's header
    last: str  # and its last
    fields: tuple[str, ...] = ()
    ends: str = r"\Z"  # what follows the values
    unit: str = ""
    width: int | None = None
    offset: bool = False  # the values are a recorder's counts, about a zero of its own


FORMATS = (
    AgencyFormat(
        "K-NET",  # and KiK-net
        r"^scale factor.*\d\s*\(\w+\)\s*/\s*\d",
        r"^origin time",
        r"\A(?s:.*)^(?:scale factor|max\. acc|last correction|memo)",
        (
            rf"scale factor\W+(?P<gain>{_N})\s*\((?P<unit>\w+)\)\s*/\s*(?P<full>{_N})",
            rf"sampling freq\S*[ \t]+(?P<rate>{_N})",
            rf"duration time\S*[ \t]+(?P<duration>{_N})",
            r"^dir\.[ \t]+(?P<channel>.+)",
        ),
        offset=True,
    ),
    AgencyFormat(
        "ESM",
        r"^sampling_interval_s:",
        r"^event_name:",
        r"\A(?s:.*)^[a-z][\w/^]*:",
        (
            rf"^sampling_interval_s:[ \t]*(?P<dt>{_N})",
            r"^ndata:[ \t]*(?P<count>\d+)",
            r"^units:[ \t]*(?P<unit>\S.*)",
            r"^data_type:[ \t]*(?P<quantity>\S.*)",
            r"^stream:(?P<channel>.+)",
        ),
    ),
    AgencyFormat(
        "SMC",
        rf"{_SMC_TITLE}(?s:.*?)^{_WHOLE}{{48}}",
        _SMC_TITLE,
        rf"^{_WHOLE}{{16}}(?P<count>{_WHOLE}){_WHOLE}{{31}}{_REAL}(?P<rate>{_REAL}){_REAL}{{48}}(?:\s*\|.*)*",
        (r"\A\d (?P<quantity>.*)", r"component *=(?P<channel>.+)"),
        unit="cm/s2",
        width=10,
    ),
    AgencyFormat(
        "COSMOS",
        r"\(format v[\d.]+ with +\d+ text lines\)",
        r"^.*\(format v\d",
        rf"^ *(?P<count>\d+) +(?P<quantity>[a-z][a-z. ]*?) +(?:pts|points)\b.*units *= *(?P<unit>[^(,\n]+){_WIDTH}",
        (
            rf"real-header values follow.*{_REAL}{{61}}(?P<ms>{_REAL})",
            r"\A(?P<quantity>[^(]+)",
            r"^sta +chan?\W*\d+:(?P<channel>[^(\n]+)",
        ),
        ends=r"^\W*end.of.data",
    ),
    AgencyFormat(
        "CSMIP V2",
        r"^corrected accelerogram.*\bchan\b|\d points of accel data equally",
        r"^corrected accelerogram",
        rf"^ *(?P<count>\d+) points of accel data equally spaced at +(?P<dt>{_N}) *sec"
        rf"(?:\W+(?:units:|in)(?P<unit>[^()\n]+))?{_WIDTH}",
        (r"\bchan +\d+: *(?P<channel>\S+(?: deg)?)",),
        ends=r"^.*points of|^/&",
        width=10,
    ),
)
# Formats that are told apart only to be refused by name.
_UNREAD = {
    "GeoNet": r"^(un)?corrected accelerogram .*(gns science|geological (and|&) nuclear)",
    "CSMIP V1 (uncorrected)": r"\A\s*uncorrected accelerogram data\b(?=(?s:.*?)^chan +\d+:)",
    "CSMIP V3 (response spectra)": r"\A\s*response and fourier amplitude spectra",
}
_HEAD = 20_000  # characters in which a format shows: some hundreds of lines


def read_agency(text: str, column: int | str | None) -> Channel | None:
    """One channel of a file in an agency's format, or None if it is in none."""
    text = text.lower()
    for name, pattern in _UNREAD.items():
        if re.search(pattern, text[:_HEAD], re.MULTILINE):
            raise RecordError(None, f"this is a {name} file, which is not read. Give {FORMAT_NAMES}.")
    form = next((form for form in FORMATS if re.search(form.mark, text[:_HEAD], re.MULTILINE)), None)
    if form is None:
        return None
    starts = [match.start() for match in re.finditer(form.first, text, re.MULTILINE)] or [0]
    channels = [_fields(form, text[a:b], text.count("\n", 0, a) + 1) for a, b in pairwise([*starts, len(text)])]
    names = {i: " ".join(fields["channel"].text.split()) for i, fields in enumerate(channels)}
    chosen = choose(names, list(names), None if column == "all" else column, None, f"{form.name} channel")
    return _channel(form, channels[chosen])


def _fields(form: AgencyFormat, text: str, line: int) -> dict[str, Cell]:
    """The groups of the format's patterns, and the `values` that follow the header. The text starts on `line`."""
    fields = {"channel": Cell(line, ""), "unit": Cell(line, form.unit), "values": Cell(line, "")}
    for pattern in (*form.fields, rf"{form.last}.*(?P<values>(?s:.*?))(?:{form.ends}|\Z)"):
        if match := re.search(pattern, text, re.MULTILINE):
            for key in (key for key, value in match.groupdict().items() if value):
                start = match.end(key) - len(match[key].lstrip())
                fields[key] = Cell(line + text.count("\n", 0, start), match[key].strip())
    return fields


def _channel(form: AgencyFormat, fields: dict[str, Cell]) -> Channel:
    def number(key: str) -> Stated | None:
        cell = fields.get(key)
        if cell and not 0 < to_float(cell.text) < _UNKNOWN:
            what = "time step: its samples may be uneven" if key in ("dt", "ms", "rate") else key
            raise RecordError(cell.line, f"the {form.name} header has {cell.text}, which gives no {what}.")
        return cell and Stated(to_float(cell.text), cell.line)

    held, unit, body = fields.get("quantity"), fields["unit"], fields["values"]
    if held and ("spectr" in held.text or "acc" not in held.text):
        raise RecordError(held.line, f"this {form.name} file holds {held.text!r}. Give the record of acceleration.")
    if not body.text:
        raise RecordError(body.line, f"this {form.name} header is not whole, or no values follow. Fetch it again.")
    factor = find_unit(unit.text)
    if unit.text and not factor:
        raise RecordError(unit.line, f"{unit.text!r} is no unit of acceleration. Give the processed record.")
    dt, ms, rate, count, duration, gain, full = map(number, ("dt", "ms", "rate", "count", "duration", "gain", "full"))
    dt = dt or (ms and Stated(ms.value / 1000, ms.line)) or (rate and Stated(1 / rate.value, rate.line))
    return Channel(
        unit=Stated(factor, unit.line) if factor else None,
        dt=dt,
        count=count or (duration and dt and Stated(round(duration.value / dt.value), duration.line)),
        values=_cells(body, int(fields["width"].text) if "width" in fields else form.width or len(body.text)),
        scale=gain.value / full.value if gain and full else 1.0,
        offset=form.offset,
    )


def _cells(body: Cell, width: int) -> list[Cell]:
    """Numbers stand at the right of their fields, so a run of them is cut from its end."""
    return [
        Cell(line, run[max(end - width, 0) : end])
        for line, row in enumerate(body.text.split("\n"), body.line)
        for run in row.split()
        for end in reversed(range(len(run), 0, -width))
    ]

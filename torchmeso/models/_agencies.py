"""The strong-motion agencies' own formats, each a few patterns for one reader."""

import re
from itertools import pairwise
from typing import NamedTuple

from torchmeso.models._headers import FORMAT_NAMES, Header, Stated, find_unit
from torchmeso.models._layouts import Cell, Columns
from torchmeso.models._text import NUMBER, RecordError, to_float

_N = rf"(?>{NUMBER})"
_WHOLE = r"(?:\s*-?\d++(?![.,]))"
_REAL = rf"(?:\s*{_N})"
_WIDTH = r"(?:.*\(\d*[a-z](?P<width>\d+)[.\d]*\))?"  # of a Fortran format, such as (8F10.5)
_SMC_TITLE = r"^\d (?:(?:un)?corrected accelerogram|velocity|displacement|response spectra|fourier amp|unknown)"
_UNKNOWN = 1e38  # SMC writes 1.7e38 for a value that it does not know, and COSMOS a negative one


class Format(NamedTuple):
    """Patterns are searched in one channel's text, in lower case. Their groups are what the header states.

    The step is `dt`, `ms` or 1 / `rate`, and the number of samples `count`, or `duration` over the step. A value is in
    units of `gain` / `full` times `unit`, and is a `quantity`. Values that touch are `width` characters each.
    """

    name: str
    mark: str  # what tells the format from all others
    first: str  # the first line of each channel's header
    last: str  # and its last
    fields: tuple[str, ...] = ()
    ends: str = r"\Z"
    unit: str | None = None
    width: int | None = None
    offset: bool = False  # the values are a recorder's counts, about a zero of its own


FORMATS = (
    Format(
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
    Format(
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
    Format(
        "SMC",
        rf"{_SMC_TITLE}(?s:.*?)^{_WHOLE}{{48}}",
        _SMC_TITLE,
        rf"^{_WHOLE}{{16}}(?P<count>{_WHOLE}){_WHOLE}{{31}}{_REAL}(?P<rate>{_REAL}){_REAL}{{48}}(?:\s*\|.*)*",
        (r"\A\d (?P<quantity>.*)", r"component *=(?P<channel>.+)"),
        unit="cm/s2",
        width=10,
    ),
    Format(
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
    Format(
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


def read_agency(text: str, column: int | str | None) -> Columns | None:
    """One channel of a file in an agency's format, or None if it is in none."""
    text = text.lower()
    for name, pattern in _UNREAD.items():
        if re.search(pattern, text[:_HEAD], re.MULTILINE):
            raise RecordError(None, f"this is a {name} file, which is not read. Give {FORMAT_NAMES}.")
    form = next((form for form in FORMATS if re.search(form.mark, text[:_HEAD], re.MULTILINE)), None)
    if form is None:
        return None
    starts = [match.start() for match in re.finditer(form.first, text, re.MULTILINE)] or [0]
    channels = [_Channel(form, text[a:b], text.count("\n", 0, a) + 1) for a, b in pairwise([*starts, len(text)])]
    return _choose(channels, column).read()


class _Channel:
    def __init__(self, form: Format, text: str, line: int) -> None:
        self.form, self.text, self.line = form, text, line
        self.stated: dict[str, Cell] = {}
        for pattern in (*form.fields, form.last):
            match = re.search(pattern, text, re.MULTILINE)
            for key, value in match.groupdict().items() if match else ():
                if match and value is not None:
                    self.stated[key] = Cell(self._line_of(match.end(key)), " ".join(value.split()))
        self.body = None if match is None else match.end() + len(text[match.end() :].partition("\n")[0])
        self.name = self.stated.get("channel", Cell(line, "")).text

    def _line_of(self, position: int) -> int:
        return self.line + self.text.count("\n", 0, position)

    def _number(self, key: str) -> Stated | None:
        cell = self.stated.get(key)
        if cell is not None and not 0 < to_float(cell.text) < _UNKNOWN:
            what = "time step: its samples may be uneven" if key in ("dt", "ms", "rate") else key
            raise RecordError(cell.line, f"the {self.form.name} header has {cell.text}, which gives no {what}.")
        return None if cell is None else Stated(to_float(cell.text), cell.line)

    def read(self) -> Columns:
        quantity = self.stated.get("quantity")
        if quantity and ("spectr" in quantity.text or "acc" not in quantity.text):
            raise RecordError(
                quantity.line, f"this {self.form.name} file holds {quantity.text!r}. Give the record of acceleration."
            )
        if self.body is None or not (cells := self._cells(self.body)):
            raise RecordError(
                self.line, f"this {self.form.name} header is not whole, or no values follow it. Fetch the file again."
            )
        dt, ms, rate, count, duration, gain, full = map(
            self._number, ("dt", "ms", "rate", "count", "duration", "gain", "full")
        )
        dt = dt or (ms and Stated(ms.value / 1000, ms.line)) or (rate and Stated(1 / rate.value, rate.line))
        count = count or (duration and dt and Stated(round(duration.value / dt.value), duration.line))
        scale = gain.value / full.value if gain and full else 1.0
        return Columns(Header(self._unit(), dt, count), cells, scale=scale, offset=self.form.offset)

    def _unit(self) -> Stated | None:
        line, name = self.stated.get("unit", Cell(self.line, self.form.unit or ""))
        factor = find_unit(name)
        if name and factor is None:
            raise RecordError(line, f"the values are in {name!r}, no unit of acceleration. Give the processed record.")
        return None if factor is None else Stated(factor, line)

    def _cells(self, start: int) -> list[Cell]:
        body = re.split(self.form.ends, self.text[start:], maxsplit=1, flags=re.MULTILINE)[0]
        width = int(self.stated["width"].text) if "width" in self.stated else self.form.width or len(body)
        # Numbers stand at the right of their fields, so a run of them is cut from its end.
        return [
            Cell(line, run[max(end - width, 0) : end])
            for line, row in enumerate(body.split("\n"), self._line_of(start))
            for run in row.split()
            for end in reversed(range(len(run), 0, -width))
        ]


def _choose(channels: list[_Channel], column: int | str | None) -> _Channel:
    if column in (None, "all"):
        found = channels
    elif isinstance(column, str):
        wanted = " ".join(column.lower().split())
        found = [channel for channel in channels if wanted in (channel.name, channel.name.removesuffix(" deg"))]
    else:
        found = [channel for i, channel in enumerate(channels) if i == column]
    if len(found) == 1:
        return found[0]
    choices = ", ".join(f"{i} ({channel.name})" if channel.name else str(i) for i, channel in enumerate(channels))
    cause = f"it has {len(channels)} channels" if column is None else f"`column`={column!r} fits no one channel"
    raise RecordError(None, f"this is a {channels[0].form.name} file, and {cause}. Pass `column` as one of {choices}.")

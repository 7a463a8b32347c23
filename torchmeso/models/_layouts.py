"""The two layouts of a record: named or bare columns, and values that run on from line to line."""

import math
import re
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

from torchmeso.models._headers import FORMAT_NAMES, Header, Stated, find_unit, read_header, states_size
from torchmeso.models._text import RecordError, Row, is_missing, is_number, to_float

_TIME = re.compile(r"^\W*(t|s|secs?|seconds?|ms|zeit|temps|tiempo|tempo)(?![a-z])|time(?!\W*(series|history))")
_ACCELERATION = re.compile(r"acc|acel|beschl|^\W*(a|a_?g)(?![a-z])")
_NOT_ACCELERATION = re.compile(
    r"^\W*(vel|dis|force|pressure|temperature|strain)|(?<![a-z])((m|cm|mm|in|ft)(/s(ec)?)?|counts?)\s*[)\]]"
)
_GRAMS = re.compile(r"^\W*(mass|weight)\W+m?g\W*$")
_SPECTRUM = re.compile(
    r"^\W*(period|freq|(natural|spectral|pseudo|fourier)\b|(p?s_?[avd]|psd|fas|t_?n)(?![a-z]))|[(\[]hz[)\]]"
)
_COMPONENT = re.compile(r"^\W*(n\W?s|e\W?w|u\W?[dp]|[xyzenv]|(h|ch|chan|comp)\W?\d|north|east|vert|long|trans)")
_MILLISECONDS = re.compile(r"(?<![a-z])(ms|msec|millisec[a-z]*)(?![a-z])")
_BRACKETED = re.compile(r"[(\[]\s*([^)\]]*?)\s*[)\]]")
_SECONDS = re.compile(r"(in )?(s|secs?\.?|seconds?)|-")
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//|!)")
_YEAR_AND_WORD = re.compile(r"[\s\"]*(19|20)\d\d +(?!nan|inf|n/?a)[^\W\d]", re.IGNORECASE)
# So few values may rise by chance.
FEW_ROWS = 10
_SIGNIFICANT = 4.0  # standard deviations


class Cell(NamedTuple):
    line: int
    text: str


class Columns(NamedTuple):
    header: Header
    acceleration: list[Cell]
    time: list[Cell] | None = None
    time_unit: float = 1.0  # seconds
    scale: float = 1.0  # of the header's unit, for each unit of the values
    offset: bool = False  # whether the values' mean is the recorder's, and no acceleration


def find_columns(rows: list[Row], column: int | str | None) -> Columns:
    """Pick the acceleration, and the times if there are any, out of a file's rows."""
    size_line = next((i for i, row in enumerate(rows) if states_size(row)), None)
    top = 0 if size_line is None else size_line + 1
    titles, body = _split_titles(rows[top:])
    titles = rows[:top] + titles
    header = read_header(titles)
    if size_line is None and _is_size_row(body):
        size, body = body[0], body[1:]
        count, step = (Stated(to_float(cell), size.line) for cell in size.cells)
        header = header._replace(npts=count, dt=step)
    if column == "all" and header.npts is None and _side_by_side(titles[top:], body):
        raise RecordError(
            body[0].line,
            "these are columns side by side, which column='all' would mix. Pass `column` as the name or number of "
            "one. If the values do run on from line to line, say so with a title such as `NPTS = 1000`.",
        )
    if column == "all" or (column is None and header.npts is not None and _runs_on(body, header.npts)):
        return Columns(header, _values(body))
    return _table(titles[top:], body, header, column)


def _split_titles(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The lines above the numbers, and the numbers without comments and closing remarks."""
    numeric = [_numeric_places(row) for row in rows]
    patterns = Counter(places for places in numeric if places)
    if not patterns:
        raise RecordError(None, f"no rows of numbers were found. Give {FORMAT_NAMES}.")
    usual = patterns.most_common(1)[0][0]
    start = numeric.index(usual)
    while start and _is_damaged_data(rows[start - 1], usual):
        start -= 1
    stop = max(i for i, places in enumerate(numeric) if places == usual) + 1
    for i in range(stop, len(rows)):
        if _is_damaged_data(rows[i], usual) or re.match(r"[\s\"']*[+-]?[.,]?\d", rows[i].text):
            stop = i + 1
    return rows[:start], [row for row in rows[start:stop] if not _COMMENT.match(row.text)]


def _is_remark(row: Row) -> bool:
    return bool(_COMMENT.match(row.text) or _YEAR_AND_WORD.match(row.text))


def _numeric_places(row: Row) -> tuple[int, ...]:
    if _is_remark(row):
        return ()
    return tuple(i for i, cell in enumerate(row.cells) if is_number(cell) or _is_several_numbers(cell))


def _is_several_numbers(cell: str) -> bool:
    return bool(cell) and not is_number(cell) and all(map(is_number, _pieces(cell)))


def _pieces(cell: str) -> list[str]:
    """Fixed-width Fortran output leaves no space before a minus sign."""
    return re.sub(r"([eEdD][+-]\d+|[.,]\d+)(?=-)", r"\1 ", cell).split() or [""]


def _is_damaged_data(row: Row, usual: tuple[int, ...]) -> bool:
    """Whether a row at either end is data with a fault, which must not pass for a title and be dropped."""
    if _is_remark(row) or all(re.fullmatch(r"[-*]{2,}|", cell) for cell in row.cells):
        return False
    cells = [row.cells[i] for i in usual if i < len(row.cells)]
    if cells and all(is_number(cell) or is_missing(cell) or _is_several_numbers(cell) for cell in cells):
        return any(cells)
    if len(row.cells) != usual[-1] + 1 or not any(map(is_number, cells)):
        return False
    # Titles such as "Kobe 1995" and "dt 0.02" hold a number too, but not in their first cell.
    return re.search(r"(?<![^\W_])\d", cells[0]) is not None


def _is_size_row(body: list[Row]) -> bool:
    """Whether the first row is ``n dt``: a count, and then something other than the next time."""
    if len(body) < 3 or len(body[0].cells) != 2 or not all(map(is_number, body[0].cells)):
        return False
    count, step = map(to_float, body[0].cells)
    if count < 2 or not count.is_integer() or step <= 0:
        return False
    if len(body[1].cells) != 2:
        return True
    second = [to_float(cell.text) for cell in _column(body[:FEW_ROWS], 1) if is_number(cell.text)]
    if _rises(body, 1) and all(math.isclose(b - a, second[1] - second[0]) for a, b in pairwise(second)):
        return False  # the times are in the second column, and this row has the first of them
    return is_number(body[1].cells[0]) and to_float(body[1].cells[0]) < count


def _runs_on(body: list[Row], npts: Stated) -> bool:
    """Whether the count stated is nearer to the number of values than to the number of rows."""
    width = len(_values(body[:1]))
    timed = (width == 2 or len(body) > FEW_ROWS) and _rises(body, 0)
    return width == 1 or (npts.value > len(body) * width**0.5 and not timed)


def _side_by_side(titles: list[Row], body: list[Row]) -> bool:
    """Whether each column has a name of its own, or the values are plainly smoother down the rows than along them."""
    width, cells = len(_values(body[:1])), _values(body)
    if width == 1 or len(cells) != width * len(body) or not all(is_number(cell.text) for cell in cells):
        return False
    known = (_TIME, _ACCELERATION, _COMPONENT)
    names = _names(titles, width)[0]
    if all(not _is_unit(name) and (find_unit(name) or any(k.search(name) for k in known)) for name in names):
        return True
    values = [to_float(cell.text) for cell in cells]
    along, down = (math.dist(values[lag:], values[:-lag]) / max(len(values) - lag, 1) ** 0.5 for lag in (1, width))
    # In white noise, the roughest of records, log(along / down) has the deviation 1 / √(2 n).
    return len(body) > 2 and along > down * math.exp(_SIGNIFICANT / (2 * len(values)) ** 0.5)


def _values(body: list[Row]) -> list[Cell]:
    return [Cell(row.line, piece) for row in body for cell in _trim(row.cells) for piece in _pieces(cell)]


def _trim(cells: list[str]) -> list[str]:
    return cells[next(i for i, cell in enumerate(cells) if cell) :]


def _rises(body: list[Row], place: int) -> bool:
    """Whether a column looks like time. A few faults are allowed, so that they are reported as faults of time."""
    values = [to_float(cell.text) for cell in _column(body, place) if is_number(cell.text)]
    rising = sum(b > a for a, b in pairwise(values))
    return len(values) > 1 and rising >= max(1, min(0.9 * (len(values) - 1), len(values) - 2))


def _column(body: list[Row], place: int) -> list[Cell]:
    return [Cell(row.line, row.cells[place] if place < len(row.cells) else "") for row in body]


def _table(titles: list[Row], body: list[Row], header: Header, column: int | str | None) -> Columns:
    # A tab-separated title can sit above numbers that are set apart by spaces.
    body = [row._replace(cells=[piece for cell in row.cells for piece in _cut(cell)]) for row in body]
    places = list(Counter(filter(None, map(_numeric_places, body))).most_common(1)[0][0])
    width = max(Counter(len(row.cells) for row in body).most_common(1)[0][0], places[-1] + 1)
    names, name_line = _names(titles, width)
    _refuse_longer_rows(body, len(names))
    places = [i for i in places if names[i] or not any(names) or not _is_counter(body, i)]
    # A column that is named but holds no numbers is taken all the same, so that the error shows its first cell.
    for wanted in (_TIME, _ACCELERATION):
        if not any(wanted.search(names[i]) for i in places):
            places += [i for i, name in enumerate(names) if wanted.search(name)]
    time = next((i for i in places if _TIME.search(names[i]) and find_unit(names[i]) is None), None)
    if time is None and len(places) > 1 and _rises(body, places[0]):
        first = places.pop(0)
        time = None if _is_counter(body, first) else first
    if time is not None and _SPECTRUM.search(names[time]):
        raise RecordError(name_line, f"the column {names[time]!r} is a spectrum's, not a time. Give a record in time.")
    chosen = _choose([i for i in places if i != time], names, column, body[0].line)
    if _SPECTRUM.search(names[chosen]):
        raise RecordError(name_line, f"the column {names[chosen]!r} is a spectrum. Give a record in time.")
    # A unit on the line of names may belong to another column.
    if header.unit is not None and header.unit.line >= name_line and len(places) > 2:
        header = header._replace(unit=None)
    unit = find_unit(names[chosen])
    if _GRAMS.search(names[chosen]) or (unit is None and _NOT_ACCELERATION.search(names[chosen])):
        raise RecordError(name_line, f"the column {names[chosen]!r} is not an acceleration. Give a record of one.")
    if unit is not None:
        header = header._replace(unit=Stated(unit, name_line))
    if time is None:
        return Columns(header, _column(body, chosen))
    return Columns(header, _column(body, chosen), _column(body, time), _time_unit(names[time], name_line))


def _cut(cell: str) -> list[str]:
    return _pieces(cell) if _is_several_numbers(cell) else [cell]


def _is_counter(body: list[Row], place: int) -> bool:
    cells = [cell.text for cell in _column(body, place)]
    return any(cells == [str(i + first) for i in range(len(cells))] for first in (0, 1))


def _refuse_longer_rows(body: list[Row], width: int) -> None:
    for row in body:
        if any(map(is_number, row.cells[width:])):
            cause = (
                "If commas part the cells and stand within numbers too, save the file with semicolons."
                if re.search(r"\d,\d", row.text) and not any("," in cell for cell in row.cells)
                else f"Put no spaces in numbers. If this is a header, its format is not known: give {FORMAT_NAMES}."
            )
            raise RecordError(row.line, f"this row has {len(row.cells)} cells where {width} are expected. {cause}")


def _names(titles: list[Row], width: int) -> tuple[list[str], int]:
    """The columns' names in lower case, with the units from a row below them, and their line."""
    rows = [row for row in titles if re.search(r"[^\W\d_]", row.text)]
    if not rows:
        return [""] * width, 0
    names = _labels(rows[-1], width)
    if len(rows) > 1 and all(_is_unit(name) for name in names):
        above = _labels(rows[-2], width)
        if len(above) >= max(len(names), width):
            names += [""] * (len(above) - len(names))
            return [f"{a} ({b.strip('()[]')})" if b else a for a, b in zip(above, names, strict=True)], rows[-1].line
    known = any(_TIME.search(name) or _ACCELERATION.search(name) or find_unit(name) for name in names)
    if (len(names) == width and not any(map(is_number, names[1:]))) or (known and len(names) > width > 1):
        return names, rows[-1].line
    if len(names) > 1 and _TIME.search(names[0]) and "," in rows[-1].text:
        return names, rows[-1].line  # too few for the rows, which will be refused
    return [""] * width, rows[-1].line + 1


def _labels(row: Row, width: int) -> list[str]:
    labels = [cell.lower().lstrip("#%! ") for cell in row.cells]
    if row.cells[0] in ("#", "%"):
        labels = labels[1:]
    if len(labels) != width and row.cells == [cell.strip("\"'") for cell in row.text.split()]:
        text = row.text.lower().strip().lstrip("#%! ")
        for pattern in (r"\s{2,}|\t", r"\s*[,;]\s*", r"\s+(?![(\[])"):
            if len(pieces := re.split(pattern, text)) == width:
                return pieces
    return labels


def _is_unit(label: str) -> bool:
    return re.fullmatch(r"[(\[]?\s*(-?|%?m?g|gal|m?s|sec|seconds|(m|cm|mm|in|ft)(/\S+)?)\s*[)\]]?", label) is not None


def _choose(places: list[int], names: list[str], column: int | str | None, line: int) -> int:
    """The place of the acceleration among the columns that are not time."""
    if isinstance(column, str):
        wanted = " ".join(column.lower().split())
        found = [i for i in places if wanted in (names[i], _BRACKETED.sub("", names[i]).strip())]
    elif column is not None:
        found = [i for i in places if i == column]
    else:
        found = [i for i in places if find_unit(names[i]) is not None or _ACCELERATION.search(names[i])] or places
    if len(found) == 1:
        return found[0]
    if not places:
        raise RecordError(line, "there are times but no column of accelerations.")
    choices = ", ".join(f"{i} ({names[i]})" if names[i] else str(i) for i in places)
    cause = "several columns could be the acceleration" if column is None else f"`column`={column!r} fits no one column"
    raise RecordError(
        line,
        f"{cause}. Pass `column` as one of {choices}, or column='all' if the values run on from line to line.",
    )


def _time_unit(name: str, line: int) -> float:
    if _MILLISECONDS.search(name):
        return 1e-3
    stated = _BRACKETED.search(name)
    if stated and stated[1] and not _SECONDS.fullmatch(stated[1]):
        raise RecordError(line, f"the times are in {stated[1]!r}. Give them in s or ms.")
    return 1.0

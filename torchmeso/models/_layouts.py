"""The two layouts of a record in plain text: columns, and values that run on from line to line."""

import math
import re
from collections import Counter
from itertools import dropwhile, pairwise

from torchmeso.models._channel import FEW_ROWS, FORMAT_NAMES, Cell, Channel, Stated, choose
from torchmeso.models._headers import find_unit, read_header, states_size
from torchmeso.models._names import column_names, is_acceleration, is_component, is_time, require_record, time_unit
from torchmeso.models._text import RecordError, Row, is_missing, is_number, numbers_in, to_float

_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//|!)")
_REMARK = re.compile(rf"{_COMMENT.pattern}|(?i:[\s\"]*(19|20)\d\d +(?!nan|inf|n/?a)[^\W\d])")  # or as in "1995 Kobe"
_SIGNIFICANT = 4.0  # standard deviations


def read_layout(rows: list[Row], column: int | str | None) -> Channel:
    """Pick the acceleration, and the times if there are any, out of a file's rows."""
    top = next((i + 1 for i, row in enumerate(rows) if states_size(row)), 0)
    titles, body = _split_titles(rows[top:])
    body = [row._replace(cells=[part for cell in row.cells for part in numbers_in(cell) or [cell]]) for row in body]
    channel = read_header(rows[:top] + titles)
    if not top and _starts_with_size(body):
        size, *body = body
        channel.count, channel.dt = (Stated(to_float(cell), size.line) for cell in size.cells)
    if column == "all" and not channel.count and _side_by_side(titles, body):
        raise RecordError(
            body[0].line,
            "these are columns side by side, which column='all' would mix. Pass `column` as the name or number of "
            "one. If the values do run on from line to line, say so with a title such as `NPTS = 1000`.",
        )
    if column == "all" or (column is None and channel.count and _runs_on(body, channel.count.value)):
        channel.values = _values(body)
    else:
        _read_columns(channel, titles, body, column)
    return channel


def _split_titles(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The lines above the numbers, and the numbers without comments and closing remarks."""
    numeric = [_numeric_places(row) for row in rows]
    usual = _usual(numeric)
    start = numeric.index(usual)
    while start and _is_data(rows[start - 1], usual):
        start -= 1
    last = len(rows) - 1
    while not (_is_data(rows[last], usual) or re.match(r"[\s\"']*[+-]?[.,]?\d", rows[last].text)):
        last -= 1
    return rows[:start], [row for row in rows[start : last + 1] if not _COMMENT.match(row.text)]


def _numeric_places(row: Row) -> tuple[int, ...]:
    return () if _REMARK.match(row.text) else tuple(i for i, cell in enumerate(row.cells) if numbers_in(cell))


def _usual(numeric: list[tuple[int, ...]]) -> tuple[int, ...]:
    """The places at which most rows have their numbers."""
    if not any(numeric):
        raise RecordError(None, f"no rows of numbers were found. Give {FORMAT_NAMES}.")
    return Counter(filter(None, numeric)).most_common(1)[0][0]


def _is_data(row: Row, usual: tuple[int, ...]) -> bool:
    """Whether a row at either end is data. One with a fault must not pass for a title and be dropped."""
    if _REMARK.match(row.text) or all(re.fullmatch(r"[-*]{2,}|", cell) for cell in row.cells):
        return False
    cells = [row.cells[i] for i in usual if i < len(row.cells)]
    if all(numbers_in(cell) or is_missing(cell) for cell in cells):
        return any(cells)
    # Titles such as "Kobe 1995" and "dt 0.02" hold a number too, but not in their first cell.
    whole = len(row.cells) == usual[-1] + 1
    return whole and any(map(is_number, cells)) and re.search(r"(?<![^\W_])\d", cells[0]) is not None


def _starts_with_size(body: list[Row]) -> bool:
    """Whether the first row is `n dt`: a count, and then something other than the next time."""
    if len(body) < 3 or len(body[0].cells) != 2:
        return False
    count, step = map(to_float, body[0].cells)
    second = _floats(_column(body[:FEW_ROWS], 1))  # which may be the times, with the first of them in this row
    timed = _rises(body, 1) and all(math.isclose(b - a, second[1] - second[0]) for a, b in pairwise(second))
    apart = len(body[1].cells) != 2 or (not timed and to_float(body[1].cells[0]) < count)
    return count >= 2 and count.is_integer() and step > 0 and apart


def _runs_on(body: list[Row], count: float) -> bool:
    """Whether the count stated is nearer to the number of values than to the number of rows."""
    width = len(_values(body[:1]))
    timed = (width == 2 or len(body) > FEW_ROWS) and _rises(body, 0)
    return width == 1 or (count > len(body) * width**0.5 and not timed)


def _side_by_side(titles: list[Row], body: list[Row]) -> bool:
    """Whether each column has a name of its own, or the values are plainly smoother down the rows than along them."""
    width, values = len(_values(body[:1])), _floats(_values(body))
    if width == 1 or len(values) != width * len(body):
        return False
    if all(map(is_component, column_names(titles, width)[0])):
        return True
    along, down = (math.dist(values[lag:], values[:-lag]) / max(len(values) - lag, 1) ** 0.5 for lag in (1, width))
    # In white noise, the roughest of records, log(along / down) has the deviation 1 / √(2 n).
    return len(body) > 2 and along > down * math.exp(_SIGNIFICANT / (2 * len(values)) ** 0.5)


def _read_columns(channel: Channel, titles: list[Row], body: list[Row], column: int | str | None) -> None:
    """Give the channel its values and its times, and the units that their names state."""
    places = list(_usual([_numeric_places(row) for row in body]))
    width = max(Counter(len(row.cells) for row in body).most_common(1)[0][0], places[-1] + 1)
    names, line = column_names(titles, width)
    _refuse_longer_rows(body, len(names))
    places = [i for i in places if names[i] or not any(names) or not _is_counter(body, i)]
    # A column that is named but holds no numbers is taken all the same, so that the error shows its first cell.
    for is_wanted in (is_time, is_acceleration):
        if not any(is_wanted(names[i]) for i in places):
            places += [i for i, name in enumerate(names) if is_wanted(name)]
    time = next((i for i in places if is_time(names[i]) and not find_unit(names[i])), None)
    if time is None and len(places) > 1 and _rises(body, places[0]):
        first = places.pop(0)
        time = None if _is_counter(body, first) else first
    if time is not None:
        channel.times, channel.time_unit = _column(body, time), time_unit(names[time], line)
    others = {i: names[i] for i in places if i != time}
    if not others:
        raise RecordError(body[0].line, "there are times but no column of accelerations.")
    likely = [i for i, name in others.items() if find_unit(name) or is_acceleration(name)] or list(others)
    chosen = choose(others, likely, column, body[0].line, "column")
    require_record(names[chosen], line)
    channel.values = _column(body, chosen)
    if unit := find_unit(names[chosen]):
        channel.unit = Stated(unit, line)
    elif channel.unit and channel.unit.line >= line and len(places) > 2:
        channel.unit = None  # on the line of names, it may belong to another column


def _refuse_longer_rows(body: list[Row], width: int) -> None:
    for row in body:
        if any(map(is_number, row.cells[width:])):
            cause = (
                "If commas part the cells and stand within numbers too, save the file with semicolons."
                if re.search(r"\d,\d", row.text) and not any("," in cell for cell in row.cells)
                else f"Put no spaces in numbers. If this is a header, its format is not known: give {FORMAT_NAMES}."
            )
            raise RecordError(row.line, f"this row has {len(row.cells)} cells where {width} are expected. {cause}")


def _rises(body: list[Row], place: int) -> bool:
    """Whether a column looks like time. A few faults are allowed, so that they are reported as faults of time."""
    rising = [b > a for a, b in pairwise(_floats(_column(body, place)))]
    return sum(rising) >= max(1, min(0.9 * len(rising), len(rising) - 1))


def _is_counter(body: list[Row], place: int) -> bool:
    return any(all(cell.text == str(i) for i, cell in enumerate(_column(body, place), first)) for first in (0, 1))


def _values(body: list[Row]) -> list[Cell]:
    return [Cell(row.line, cell) for row in body for cell in dropwhile(lambda cell: not cell, row.cells)]


def _column(body: list[Row], place: int) -> list[Cell]:
    return [Cell(row.line, row.cells[place] if place < len(row.cells) else "") for row in body]


def _floats(cells: list[Cell]) -> list[float]:
    return [to_float(cell.text) for cell in cells if is_number(cell.text)]

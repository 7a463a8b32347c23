"""The names of a record's columns, in lower case, and what they say a column holds."""

import re
from itertools import zip_longest

from torchmeso.models._headers import find_unit
from torchmeso.models._text import RecordError, Row, is_number

is_time = re.compile(r"^\W*(t|s|secs?|seconds?|ms|zeit|temps|tiempo|tempo)(?![a-z])|time(?!\W*(series|history))").search
is_acceleration = re.compile(r"acc|acel|beschl|^\W*(a|a_?g)(?![a-z])").search
_is_unit = re.compile(r"[(\[]?\s*(-?|%?m?g|gal|m?s|sec|seconds|(m|cm|mm|in|ft)(/\S+)?)\s*[)\]]?").fullmatch

_DIRECTION = re.compile(r"^\W*(n\W?s|e\W?w|u\W?[dp]|[xyzenv]|(h|ch|chan|comp)\W?\d|north|east|vert|long|trans)")
_NOT_ACCELERATION = re.compile(
    r"^\W*(vel|dis|force|pressure|temperature|strain)|(?<![a-z])((m|cm|mm|in|ft)(/s(ec)?)?|counts?)\s*[)\]]"
)
_GRAMS = re.compile(r"^\W*(mass|weight)\W+m?g\W*$")
_SPECTRUM = re.compile(
    r"^\W*(period|freq|(natural|spectral|pseudo|fourier)\b|(p?s_?[avd]|psd|fas|t_?n)(?![a-z]))|[(\[]hz[)\]]"
)


def column_names(titles: list[Row], width: int) -> tuple[list[str], int]:
    """The names, with the units from a row below them, and their line. They are empty if the titles hold none."""
    rows = [row for row in titles if re.search(r"[^\W\d_]", row.text)]
    if not rows:
        return [""] * width, 0
    names, line = _labels(rows[-1], width), rows[-1].line
    if len(rows) > 1 and all(map(_is_unit, names)) and len(above := _labels(rows[-2], width)) >= max(len(names), width):
        return [f"{a} ({b.strip('()[]')})" if b else a for a, b in zip_longest(above, names)], line
    if len(names) == width and not any(map(is_number, names[1:])):
        return names, line
    if len(names) > width > 1 and any(map(_is_known, names)):
        return names, line
    if len(names) > 1 and is_time(names[0]) and "," in rows[-1].text:
        return names, line  # too few for the rows, which will be refused
    return [""] * width, line + 1


def _labels(row: Row, width: int) -> list[str]:
    """Where white space parts the cells, it may also stand within a name."""
    labels = [cell.lower().lstrip("#%! ") for cell in row.cells[row.cells[0] in ("#", "%") :]]
    if len(labels) != width and row.cells == [cell.strip("\"'") for cell in row.text.split()]:
        text = row.text.lower().strip().lstrip("#%! ")
        for pattern in (r"\s{2,}|\t", r"\s*[,;]\s*", r"\s+(?![(\[])"):
            if len(pieces := re.split(pattern, text)) == width:
                return pieces
    return labels


def _is_known(name: str) -> bool:
    return bool(is_time(name) or is_acceleration(name) or find_unit(name))


def is_component(name: str) -> bool:
    """Whether the name is that of a column, and no stray word of a title."""
    return not _is_unit(name) and bool(_is_known(name) or _DIRECTION.search(name))


def require_record(name: str, line: int) -> None:
    if _SPECTRUM.search(name):
        raise RecordError(line, f"the column {name!r} is a spectrum. Give a record in time.")
    if _GRAMS.search(name) or (_NOT_ACCELERATION.search(name) and not find_unit(name)):
        raise RecordError(line, f"the column {name!r} is not an acceleration. Give a record of one.")


def time_unit(name: str, line: int) -> float:
    """The seconds in the unit of a column of times."""
    if _SPECTRUM.search(name):
        raise RecordError(line, f"the column {name!r} is a spectrum's, not a time. Give a record in time.")
    if re.search(r"(?<![a-z])(ms|msec|millisec[a-z]*)(?![a-z])", name):
        return 1e-3
    stated = re.search(r"[(\[]\s*([^)\]]*?)\s*[)\]]", name)
    if stated and not re.fullmatch(r"(in )?(s|secs?\.?|seconds?)|-?", stated[1]):
        raise RecordError(line, f"the times are in {stated[1]!r}. Give them in s or ms.")
    return 1.0

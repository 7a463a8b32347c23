"""One channel of a record as its file has it, and the checks that make it a ground motion."""

import math
import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torchmeso.models._text import RecordError, is_missing, is_number, to_float

FEW_ROWS = 10  # so few values may rise, or be written alike, by chance
FORMAT_NAMES = "a PEER AT2, K-NET, KiK-net, ESM, SMC, CSMIP V2 or COSMOS file, or columns of text or CSV"
_JITTER = 0.01  # steps that a time may lie off the even grid, beyond what the rounding of its print explains


class Cell(NamedTuple):
    line: int
    text: str


class Stated(NamedTuple):
    """A value that the file states, and the line that does."""

    value: float
    line: int


@dataclass
class Channel:
    """What a header states, and the cells below it."""

    unit: Stated | None = None  # m/s² for each unit of the file
    dt: Stated | None = None
    count: Stated | None = None
    period: Stated | None = None  # of the sampling; it yields to a column of times, which may have been thinned
    values: list[Cell] = field(default_factory=list)
    scale: float = 1.0  # of `unit`, for each unit of the values
    offset: bool = False  # whether the values' mean is the recorder's, and no acceleration
    times: list[Cell] = field(default_factory=list)
    time_unit: float = 1.0  # seconds


def choose(names: dict[int, str], likely: list[int], column: int | str | None, line: int | None, what: str) -> int:
    """The column or channel that `column` gives, by number or by name; without it, the one that is `likely`."""
    if isinstance(column, str):
        wanted = " ".join(column.lower().split())
        likely = [i for i, name in names.items() if wanted in (name, re.sub(r"[(\[].*?[)\]]| deg$", "", name).strip())]
    elif column is not None:
        likely = [i for i in names if i == column]
    if len(likely) == 1:
        return likely[0]
    choices = ", ".join(f"{i} ({name})" if name else str(i) for i, name in names.items())
    cause = f"`column`={column!r} fits no one {what}"
    if column is None:
        cause = f"several {what}s could be the acceleration"
    otherwise = ", or column='all' if the values run on from line to line" if what == "column" else ""
    raise RecordError(line, f"{cause}. Pass `column` as one of {choices}{otherwise}.")


def numbers(cells: list[Cell], what: str) -> np.ndarray:
    values = np.array([to_float(cell.text) for cell in cells])
    if np.isfinite(values).all():
        return values
    line, text = cells[np.isfinite(values).argmin()]
    if is_missing(text):
        raise RecordError(line, f"the {what} is missing{text and f' ({text!r})'}, which leaves a gap. Fill it in.")
    raise RecordError(line, f"the {what} {text!r} is not a number. Write digits with one decimal sign.")


def require_whole_end(cells: list[Cell], text: str) -> None:
    """A file cut within its last number still has the right count, but that number lacks the form of all the others."""
    if len(cells) < 3 or not is_number(last := cells[-1].text):
        return
    *others, form = (re.sub(r"\d", "0", cell.text.lstrip("+-0123456789")) for cell in cells)  # from the decimal sign on
    shorter = len(set(others)) == 1 and len(form) < len(others[0]) and others[0].startswith(form)
    # Nothing follows a cut, and a number in a field of fixed width then stops short of the field's edge.
    *above, row = text.split("\n")[cells[0].line - 1 :]
    edges = {tuple(match.end() for match in re.finditer(r"\S+", line)) for line in above if line.strip()}
    ragged = len(edges) == 1 and len(above) > 1 and row.startswith("  ") and len(row) not in min(edges)
    stops = cells[-1].line == cells[0].line + len(above) and row.lower().endswith(last.lower())
    exponent_lost = shorter and "e" in others[0].lower() and to_float(last) != 0
    if exponent_lost or (stops and len(others) > FEW_ROWS and (shorter or ragged)):
        raise RecordError(
            cells[-1].line,
            f"the last value, {last!r}, is shorter than the others, such as {cells[-2].text!r}: the file is cut short. "
            "Fetch it again, or write that value like the others.",
        )


def require_one_decimal_sign(values: list[Cell], times: list[Cell]) -> None:
    """A sign may group thousands if the other is in use too, or if nothing shows it to be the decimal sign."""
    commas, points = ([cell for cell in values + times if sign in cell.text and is_number(cell.text)] for sign in ",.")
    # A point is the usual decimal sign, and alone is doubted only among whole numbers of three digits.
    hundreds = any(re.fullmatch(r"[+-]?[1-9]\d\d", cell.text) for cell in values)
    for these, others, suspect in ((commas, points, True), (points, commas, hundreds or commas)):
        doubtful = [cell for cell in these if re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell.text)]
        if suspect and doubtful and (len(doubtful) == len(these) or len(these) < len(others)):
            beside = f", and line {others[0].line} writes {others[0].text!r}" if others else ""
            raise RecordError(
                doubtful[0].line,
                f"{doubtful[0].text!r} is ambiguous: its sign may group thousands or mark decimals{beside}. Write no "
                "sign between thousands, one decimal sign throughout, and these decimals with a fourth digit.",
            )


def even_grid(cells: list[Cell], unit: float) -> tuple[float, Stated]:
    """The first time and the step of a column of times."""
    t = numbers(cells, "time") * unit
    steps = np.diff(t)
    usual, step = np.sort(steps)[(len(steps) - 1) // 2], float(f"{(t[-1] - t[0]) / len(steps):.12g}")
    worst, drift = np.abs(steps - usual).argmax(), np.abs(t - t[0] - step * np.arange(len(t))).max()
    if usual <= 0 or abs(steps[worst] - usual) > usual / 2 or drift > _JITTER * step + _print_resolution(t, step):
        i = steps.argmin() if steps.min() <= 0 else worst
        cause = f"a gap, or an uneven step where {usual:g} s is usual" if steps[i] > 0 else "times must rise"
        raise RecordError(
            cells[i + 1].line, f"the time goes from {t[i]:g} to {t[i + 1]:g} s: {cause}. Give one row for each step."
        )
    return float(t[0]), Stated(step, cells[1].line)


def _print_resolution(t: np.ndarray, step: float) -> float:
    """The last decimal place of the times, where that is fine enough to be rounding (1/256 s printed to 0.001)."""
    coarsest = math.floor(math.log10(step / 3))
    for place in (10.0**coarsest, 10.0 ** (coarsest - 1)):
        if np.allclose(t / place, np.round(t / place), rtol=0, atol=1e-4):
            return place
    return 0.0

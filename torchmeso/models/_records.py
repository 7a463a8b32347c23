"""Read a ground-motion record, or say on which line and why it cannot be read."""

import math
import os
import re
import unicodedata
from pathlib import Path

import numpy as np
import torch

from torchmeso._limits import require_within
from torchmeso.models._agencies import read_agency
from torchmeso.models._ground_motion import GroundMotion
from torchmeso.models._headers import UNIT_NAMES, Stated, find_unit
from torchmeso.models._layouts import FEW_ROWS, Cell, Columns, find_columns
from torchmeso.models._text import RecordError, is_missing, is_number, read_rows, read_text, to_float

MAX_RECORD_BYTES = 64 * 2**20
# Two statements of the step agree if they differ by no more than printing to four digits explains.
_STEP_AGREEMENT = 1e-3
# How far a time may lie off the even grid, in steps, beyond what the rounding of its print explains.
_JITTER = 0.01
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_HUNDREDS = re.compile(r"[+-]?[1-9]\d\d")


def read_ground_motion(
    path: str | os.PathLike[str],
    dt: float | None = None,
    units: str | None = None,
    *,
    column: int | str | None = None,
) -> GroundMotion:
    """Read an evenly sampled acceleration record from an agency's file, or from text or CSV columns.

    The agencies' formats are PEER AT2, K-NET and KiK-net, ESM, SMC, CSMIP V2 and COSMOS.
    The separator, decimal sign, encoding, line ends, letter case, and title and blank rows make no difference.

    Args:
        path: the file.
        dt: the time step in s. Needed when the file has neither times nor a step; otherwise it must agree.
        units: ``"g"``, ``"m/s2"``, ``"cm/s2"``, ``"gal"``, ``"in/s2"`` and the like. Needed when the file names none;
            otherwise it must agree.
        column: the acceleration's column or channel, by name or counted from 0, when several could be it. ``"all"``
            reads values that run on from line to line with no header to say so.

    Returns:
        The record, with ``t``, ``dt`` and ``acceleration`` in m/s², as float64 on the CPU.

    Raises:
        ValueError: with the line and the cause, for a missing unit or step, a gap, or a count that is not the header's.
        LimitError: for a file of over 64 MiB.
    """
    if dt is not None and not 0 < dt < math.inf:
        raise ValueError(f"`dt` must be a positive number of seconds, not {dt}.")
    factor = None if units is None else find_unit(unicodedata.normalize("NFKC", str(units)))
    if units is not None and factor is None:
        raise ValueError(f"`units` is {units!r}, which is no known unit of acceleration. Use {UNIT_NAMES}.")
    file = Path(path).expanduser()
    require_within(file.stat().st_size, MAX_RECORD_BYTES, f"bytes in {file}", "cut the record to the event")
    try:
        text = read_text(file.read_bytes())
        columns = read_agency(text, column) or find_columns(read_rows(text), column)
        _require_whole_end(columns.acceleration, text)
        return _assemble(columns, dt, factor)
    except RecordError as error:
        raise ValueError(f"{file}{f', line {error.line}' if error.line else ''}: {error}") from None


def _assemble(columns: Columns, dt: float | None, factor: float | None) -> GroundMotion:
    header, cells = columns.header, columns.acceleration
    _require_one_decimal_sign(cells, columns.time or [])
    values = _numbers(cells, "acceleration")
    if len(values) < 2:
        raise RecordError(cells[0].line, "a record needs at least two samples.")
    values = (values - values.mean() * columns.offset) * columns.scale
    start, step = 0.0, header.dt or header.period
    if step is not None and not 0 < step.value < math.inf:
        raise RecordError(step.line, f"the time step is {step.value:g}, but must be positive.")
    if columns.time is not None:
        start, step = _even_grid(columns.time, columns.time_unit, header.dt)
    if header.npts is not None and header.npts.value != len(values):
        raise RecordError(
            header.npts.line,
            f"the header states a count of {header.npts.value:.0f} samples, but {len(values)} follow, up to line "
            f"{cells[-1].line}. The file is cut short or edited: fetch it again, or correct the count.",
        )
    dt, factor = _settle_step(step, dt, cells[0].line), _settle_unit(header.unit, factor, cells[0].line)
    return GroundMotion(torch.from_numpy(values * factor), dt, start)


def _numbers(cells: list[Cell], what: str) -> np.ndarray:
    for line, text in cells:
        if is_missing(text):
            found = f" ({text!r})" if text else ""
            raise RecordError(line, f"the {what} is missing{found}, which leaves a gap. Fill it in.")
        if not is_number(text) or not math.isfinite(to_float(text)):
            raise RecordError(line, f"the {what} {text!r} is not a number. Write digits with one decimal sign.")
    return np.array([to_float(cell.text) for cell in cells])


def _require_whole_end(cells: list[Cell], text: str) -> None:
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


def _require_one_decimal_sign(values: list[Cell], times: list[Cell]) -> None:
    """A sign may group thousands if the other is in use too, or if nothing shows it to be the decimal sign."""
    cells = values + times
    commas, points = ([cell for cell in cells if sign in cell.text and is_number(cell.text)] for sign in ",.")
    for these, others in ((commas, points), (points, commas)):
        doubtful = [cell for cell in these if _THOUSANDS.fullmatch(cell.text)]
        if others and doubtful and (len(doubtful) == len(these) or len(these) < len(others)):
            raise RecordError(
                doubtful[0].line,
                f"{doubtful[0].text!r} may mean thousands, since line {others[0].line} writes {others[0].text!r}. "
                "Use one decimal sign throughout, and none between thousands.",
            )
        # A point is the usual decimal sign, and is doubted only among whole numbers of three digits.
        usual = these is points and not any(_HUNDREDS.fullmatch(cell.text) for cell in values)
        if doubtful and len(doubtful) == len(these) and not usual:
            raise RecordError(
                doubtful[0].line,
                f"{doubtful[0].text!r} is ambiguous: its sign may group thousands or mark decimals. Write no sign "
                "between thousands, or write the decimals with a fourth digit.",
            )


def _even_grid(cells: list[Cell], unit: float, stated: Stated | None) -> tuple[float, Stated]:
    """The first time and the step of a column of times."""
    t = _numbers(cells, "time") * unit
    steps = np.diff(t)
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    if (faults := np.flatnonzero((steps <= 0) | (np.abs(steps - usual) > 0.5 * abs(usual)))).size:
        i = faults[0]
        cause = f"a gap, or an uneven step where {usual:g} s is usual" if steps[i] > 0 else "times must rise"
        raise RecordError(
            cells[i + 1].line, f"the time goes from {t[i]:g} to {t[i + 1]:g} s: {cause}. Give one row for each step."
        )
    step = float(f"{(t[-1] - t[0]) / len(steps):.12g}")
    offset = np.abs(t - t[0] - step * np.arange(len(t)))
    if offset.max() > _JITTER * step + _print_resolution(t, step):
        i = np.abs(steps - usual).argmax() + 1
        raise RecordError(cells[i].line, f"the time {t[i]:g} s makes the steps uneven. Resample to one time step.")
    if stated is not None and not math.isclose(stated.value, step, rel_tol=_STEP_AGREEMENT):
        raise RecordError(stated.line, f"the header's time step is {stated.value:g} s, but the times' is {step:g} s.")
    return float(t[0]), stated or Stated(step, cells[1].line)


def _print_resolution(t: np.ndarray, step: float) -> float:
    """The last decimal place of the times, where that is fine enough to be rounding (1/256 s printed to 0.001)."""
    coarsest = math.floor(math.log10(step / 3))
    for place in (10.0**power for power in range(coarsest, coarsest - 2, -1)):
        if np.allclose(t / place, np.round(t / place), rtol=0, atol=1e-4):
            return place
    return 0.0


def _settle_step(stated: Stated | None, given: float | None, line: int) -> float:
    if stated is None:
        if given is None:
            raise RecordError(line, "the values start here with no times and no time step. Pass `dt` in seconds.")
        return given
    if given is not None and not math.isclose(stated.value, given, rel_tol=_STEP_AGREEMENT):
        raise RecordError(stated.line, f"the file's time step is {stated.value:g} s, but `dt` is {given:g}. Drop `dt`.")
    return stated.value


def _settle_unit(stated: Stated | None, given: float | None, line: int) -> float:
    if stated is None:
        if given is None:
            raise RecordError(line, f"the values start here with no known unit. Pass `units` as {UNIT_NAMES}.")
        return given
    if given is not None and given != stated.value:
        raise RecordError(
            stated.line, f"the file's unit is {stated.value:g} m/s², but `units` means {given:g} m/s². Drop `units`."
        )
    return stated.value

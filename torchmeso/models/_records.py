"""Read a ground-motion record, or say on which line and why it cannot be read."""

import math
import os
import unicodedata
from pathlib import Path

import torch

from torchmeso._limits import require_within
from torchmeso.models._agencies import read_agency
from torchmeso.models._channel import Channel, Stated, even_grid, numbers, require_one_decimal_sign, require_whole_end
from torchmeso.models._ground_motion import GroundMotion
from torchmeso.models._headers import UNIT_NAMES, find_unit
from torchmeso.models._layouts import read_layout
from torchmeso.models._text import RecordError, read_rows, read_text

MAX_RECORD_BYTES = 64 * 2**20
_AGREEMENT = 1e-3  # two statements of a value agree if they differ by no more than printing to four digits explains


def read_ground_motion(
    path: str | os.PathLike[str],
    dt: float | None = None,
    units: str | None = None,
    *,
    column: int | str | None = None,
) -> GroundMotion:
    """Read an evenly sampled acceleration record from an agency's file, or from text or CSV columns.

    The agencies' formats are PEER AT2, K-NET and KiK-net, ESM, SMC, CSMIP V2 and COSMOS. K-NET's counts are scaled,
    and their mean, which is the recorder's offset, is removed. The separator, decimal sign, encoding, line ends,
    letter case, and title and blank rows make no difference.

    Args:
        path: The file.
        dt: The time step in s. Needed when the file has neither times nor a step; otherwise it must agree.
        units: `"g"` (9.80665 m/s²), `"mg"`, `"%g"`, `"gal"`, `"m/s2"`, `"cm/s2"`, `"mm/s2"`, `"in/s2"` or `"ft/s2"`,
            in any usual spelling. Needed when the file names none; otherwise it must agree.
        column: The acceleration's column or channel, when several could be it: by name (`"NS"`, `"up"`, `"90"`), or
            counted from 0, so that an agency's channel 1 is 0. `"all"` reads values that run on from line to line
            with no header to say so.

    Returns:
        The record in m/s², as float64 on the CPU. It starts at the file's first time, or at 0.

    Raises:
        ValueError: With the line and the cause: a missing unit or step, a gap, an ambiguous number, a file that is
            cut short, or a quantity other than acceleration.
        LimitError: For a file of over 64 MiB.

    Example:
        >>> import pathlib, tempfile, torchmeso as tm
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "pulse.csv")
        ...     _ = path.write_text("Time (s);Acc (gal)\\n0;0\\n0,1;20\\n0,2;-30\\n0,3;0\\n")
        ...     print(tm.models.read_ground_motion(path))
        GroundMotion(4 samples, dt=0.1 s, peak=0.3 m/s²)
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
        channel = read_agency(text, column) or read_layout(read_rows(text), column)
        require_whole_end(channel.values, text)
        return _ground_motion(channel, dt, factor)
    except RecordError as error:
        raise ValueError(f"{file}{f', line {error.line}' if error.line else ''}: {error}") from None


def _ground_motion(channel: Channel, dt: float | None, factor: float | None) -> GroundMotion:
    require_one_decimal_sign(channel.values, channel.times)
    values, line = numbers(channel.values, "acceleration"), channel.values[0].line
    if len(values) < 2:
        raise RecordError(line, "a record needs at least two samples.")
    start, step = 0.0, channel.dt or channel.period
    if step and not 0 < step.value < math.inf:
        raise RecordError(step.line, f"the time step is {step.value:g}, but must be positive.")
    if channel.times:
        start, found = even_grid(channel.times, channel.time_unit)
        step = channel.dt or found
        _agreed(step, found.value, "the header's time step is {:g} s, but the times' is {:g} s.")
    if channel.count and channel.count.value != len(values):
        raise RecordError(
            channel.count.line,
            f"the header states a count of {channel.count.value:.0f} samples, but {len(values)} follow, up to line "
            f"{channel.values[-1].line}. The file is cut short or edited: fetch it again, or correct the count.",
        )
    dt = _agreed(step, dt, "the file's time step is {:g} s, but `dt` is {:g}. Drop `dt`.")
    if dt is None:
        raise RecordError(line, "the values start here with no times and no time step. Pass `dt` in seconds.")
    factor = _agreed(channel.unit, factor, "the file's unit is {:g} m/s², but `units` means {:g} m/s². Drop `units`.")
    if factor is None:
        raise RecordError(line, f"the values start here with no known unit. Pass `units` as {UNIT_NAMES}.")
    return GroundMotion(torch.from_numpy((values - values.mean() * channel.offset) * channel.scale * factor), dt, start)


def _agreed(stated: Stated | None, other: float | None, conflict: str) -> float | None:
    """The value that is stated, or else the other. If there are both, they must agree."""
    if stated and other is not None and not math.isclose(stated.value, other, rel_tol=_AGREEMENT):
        raise RecordError(stated.line, conflict.format(stated.value, other))
    return stated.value if stated else other

"""Text files as editors and spreadsheets save them, cut into rows of cells."""

import codecs
import csv
import re
import unicodedata
from itertools import pairwise
from typing import NamedTuple

NUMBER = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][+-]?\d+)?"
_NUMBER = re.compile(NUMBER)
_MISSING = re.compile(r"|[+-]?(nan|inf|infinity)|n/?a|null|none|#[a-z/0]+[!?]|#n/a|-+|\?|\*+", re.IGNORECASE)
_TWO_NAMES = re.compile(r"\W*[^\W\d][^,]*,\W*[^\W\d][^,]*")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTAINERS = (b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"%PDF")
# Enough lines to tell the separator, however long the record.
_SAMPLE = 400


class RecordError(ValueError):
    """What is wrong with a file, and where; the reader adds the file's name."""

    def __init__(self, line: int | None, cause: str) -> None:
        super().__init__(cause)
        self.line = line


class Row(NamedTuple):
    line: int
    text: str
    cells: list[str]


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def to_float(cell: str) -> float:
    return float(cell.replace(",", ".").lower().replace("d", "e"))


def read_text(data: bytes) -> str:
    """The file's text, with plain characters and line ends."""
    text = unicodedata.normalize("NFKC", _decode(data)).replace("\u2212", "-")
    return re.sub(r"\r*\n|\r", "\n", re.sub("[\ufeff\u200b\x1a]", "", text))


def read_rows(text: str) -> list[Row]:
    """The rows that hold anything, with their line numbers."""
    lines = [(i, line) for i, line in enumerate(text.split("\n"), 1) if line.strip(" \t\f,;|\"'")]
    separator = _separator([line for _, line in lines])
    return [Row(i, line, cells) for i, line in lines if (cells := _split(line, separator))]


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Digits are the same in every one-byte code page, so a wrong choice can only garble a title.
        text = data.decode(encoding or "cp1252", errors="replace")
    if data.startswith(_CONTAINERS) or "\0" in text.rstrip("\0"):
        raise RecordError(None, "this is not a text file. Unpack an archive; save a workbook, SAC or miniSEED as CSV.")
    return text.rstrip("\0")


def _separator(lines: list[str]) -> str | None:
    """The character between the cells, or None for white space."""
    sample = [line for line in lines[-_SAMPLE:] if re.match(r"""[\s"',;|]*[+-]?[.,]?\d""", line)] or lines
    for separator in ";|":
        if 2 * sum(separator in line for line in sample) > len(sample):
            return separator
    if 2 * sum("\t" in line.strip(" ") for line in sample) > len(sample):
        return "\t"
    if 2 * sum("," in line for line in sample) <= len(sample):
        return None
    by_comma, by_space = (sum(all(map(is_number, _split(line, s))) for line in sample) for s in (",", None))
    if by_comma != by_space:
        return "," if by_comma > by_space else None
    # "3,25" is one decimal or two integers: it is two only if one counts upwards, as a time does. Decimals may do so
    # by chance, so the second needs two names above it as well.
    pairs = [cells for line in sample if len(cells := _split(line, ",")) == 2 and all(map(is_number, cells))]
    first, second = (
        len(pairs) > 1 and all(to_float(a[i]) < to_float(b[i]) for a, b in pairwise(pairs)) for i in (0, 1)
    )
    named = any(map(_TWO_NAMES.fullmatch, lines[:_SAMPLE]))
    return "," if not by_space or first or (second and named) else None


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        cells = line.split()
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = line.split(separator)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells

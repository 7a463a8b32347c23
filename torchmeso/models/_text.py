"""Text files as editors and spreadsheets save them, cut into rows of cells."""

import csv
import json
import math
import re
import unicodedata
from itertools import pairwise
from typing import NamedTuple

NUMBER = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][+-]?\d+)?"
is_number = re.compile(NUMBER).fullmatch
is_missing = re.compile(r"(?i)|[+-]?(nan|inf|infinity)|n/?a|null|none|#[a-z/0]+[!?]|#n/a|-+|\?|\*+").fullmatch

_TWO_NAMES = re.compile(r"\W*[^\W\d][^,]*,\W*[^\W\d][^,]*")
_CONTAINERS = (b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"%PDF")  # zip and xlsx, gzip, xls, PDF
_SAMPLE = 400  # lines: enough to tell the separator, however long the record


class RecordError(ValueError):
    """What is wrong with a file, and where; the reader adds the file's name."""

    def __init__(self, line: int | None, cause: str) -> None:
        super().__init__(cause)
        self.line = line


class Row(NamedTuple):
    line: int
    text: str
    cells: list[str]


def to_float(cell: str) -> float:
    """The number, with either decimal sign and Fortran's exponents; NaN if it is none."""
    return float(cell.replace(",", ".").lower().replace("d", "e")) if is_number(cell) else math.nan


def numbers_in(cell: str) -> list[str]:
    """None, unless that is all it holds. A spreadsheet may keep a line in one cell, and Fortran lets numbers touch."""
    if is_number(cell):
        return [cell]
    pieces = re.sub(r"([eEdD][+-]\d+|[.,]\d+)(?=-)", r"\1 ", cell).split()
    return pieces if all(map(is_number, pieces)) else []


def read_text(data: bytes) -> str:
    """The file's text, with plain characters and line ends."""
    encoding = json.detect_encoding(data)  # UTF-8, 16 or 32, with or without a byte-order mark
    if encoding == "utf-8" and data.count(0) > len(data) / 4:  # no mark, and a title in another script
        encoding = json.detect_encoding(data[-4:])
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Digits are the same in every one-byte code page, so a wrong choice can only garble a title.
        text = data.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")
    if data.startswith(_CONTAINERS) or "\0" in text.rstrip("\0"):
        raise RecordError(None, "this is not a text file. Unpack an archive; save a workbook, SAC or miniSEED as CSV.")
    text = re.sub("[\0\ufeff\u200b\x1a]", "", unicodedata.normalize("NFKC", text))
    return re.sub(r"\r*\n|\r", "\n", text).replace("\u2212", "-")


def read_rows(text: str) -> list[Row]:
    """The rows that hold anything, with their line numbers."""
    lines = {i: line for i, line in enumerate(text.split("\n"), 1) if line.strip(" \t\f,;|\"'")}
    separator = _separator(list(lines.values()))
    return [Row(i, line, cells) for i, line in lines.items() if (cells := _split(line, separator))]


def _separator(lines: list[str]) -> str | None:
    """The character between the cells, or None for white space."""
    sample = [line for line in lines[-_SAMPLE:] if re.match(r"""[\s"',;|]*[+-]?[.,]?\d""", line)] or lines
    usual = next((sign for sign in ";|\t," if 2 * sum(sign in line for line in sample) > len(sample)), None)
    if usual != ",":
        return usual
    by_comma, by_space = (sum(all(map(is_number, _split(line, s))) for line in sample) for s in (",", None))
    if by_comma != by_space or not by_space:
        return "," if by_comma >= by_space else None
    # "3,25" is one decimal or two integers: it is two only if one counts upwards, as a time does. Decimals may do so
    # by chance, so the second needs two names above it as well.
    pairs = [cells for line in sample if len(cells := _split(line, ",")) == 2 and all(map(is_number, cells))]
    places = (0, 1) if any(map(_TWO_NAMES.fullmatch, lines[:_SAMPLE])) else (0,)
    timed = any(all(to_float(a[i]) < to_float(b[i]) for a, b in pairwise(pairs)) for i in places)
    return "," if timed and len(pairs) > 1 else None


def _split(line: str, separator: str | None) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if separator else line.split()
    except csv.Error:
        cells = line.split(separator)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells

"""Delimited text, TOA5 included: its encoding, its delimiter, and lines that are damaged."""

import codecs
import csv
import io
import itertools
from collections.abc import Iterator
from typing import BinaryIO, TextIO

from hpwh_daq.files.layout import SAMPLE_ROWS, is_data, tabulate
from hpwh_daq.files.numbers import is_missing
from hpwh_daq.files.table import LONGEST_LINE, FileError, Row, Skipped, Table

_DELIMITERS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar", " ": "spaces"}


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


# What is not UTF-8 is nearly always a degree sign from Windows, anywhere in the file.
codecs.register_error("windows-1252", _as_windows_1252)


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for encoding, high_bytes in (("utf-16-le", start[1:40:2]), ("utf-16-be", start[:40:2])):
        if any(start[:2]) and high_bytes.count(0) > 0.8 * len(high_bytes):
            return encoding
    return "utf-8-sig"


def read_delimited(file: BinaryIO, size: int) -> Table:
    encoding = _encoding(file.read(40))
    file.seek(0)
    errors = "windows-1252" if encoding == "utf-8-sig" else "replace"
    skipped = Skipped()
    lines = _lines(io.TextIOWrapper(file, encoding, errors), skipped)
    head = list(itertools.islice(lines, SAMPLE_ROWS))
    delimiter = max(_DELIMITERS, key=lambda d: _fitness([text for _, text in head[-60:]], d))
    rows = _rows(itertools.chain(head, lines), delimiter, skipped)
    table = tabulate(
        "delimited", rows, lambda: 1 if file.closed else file.tell() / size, skipped, False
    )
    table.details |= {
        "encoding": encoding.removesuffix("-sig"),
        "delimiter": _DELIMITERS[delimiter],
    }
    return table


def _lines(text: TextIO, skipped: Skipped) -> Iterator[tuple[int, str]]:
    for number in itertools.count(1):
        try:
            line = text.readline(LONGEST_LINE + 1)
        except UnicodeError:
            raise FileError(
                f"line {number} is not text in the encoding that the file begins in."
            ) from None
        if not line:
            return
        if len(line) > LONGEST_LINE:
            raise FileError(
                f"line {number} has over {LONGEST_LINE:,} characters. Is it a text table?"
            )
        if "\0" in line:
            # A power cut leaves NULs where rows were to go, and what follows them is a row's tail.
            skipped.add("row skipped: damaged by NUL bytes", number)
        elif not line.startswith("#"):
            yield number, line.lstrip("\ufeff").rstrip("\x1a")
        elif number < SAMPLE_ROWS:
            yield number, line.lstrip("# ")  # headings are sometimes written as a comment


def _split(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        try:
            return next(csv.reader([line.rstrip("\n")], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            pass
    return line.split() if delimiter == " " else line.rstrip("\n").split(delimiter)


def _fitness(lines: list[str], delimiter: str) -> float:
    """Cells that hold data count for a delimiter; cells that it leaves in a jumble, against."""
    rows = [_split(line, delimiter) for line in lines]
    cells = [cell for row in rows if len(row) > 1 for cell in row[:50] if not is_missing(cell)]
    if not cells:
        return 0.0
    jumbled = sum(any(other in cell for other in "\t;|") for cell in cells)
    share = (sum(map(is_data, cells)) - jumbled) / len(cells)
    # Stamps and titles have spaces in them, so spaces are the last resort.
    return share * sum(len(row) > 1 for row in rows) * (0.1 if delimiter == " " else 1)


def _rows(lines: Iterator[tuple[int, str]], delimiter: str, skipped: Skipped) -> Iterator[Row]:
    before: list[str] = []
    for number, line in lines:
        if line.count('"') % 2 and number < 30 and not line.lstrip('"')[:1].isdigit():
            line = f"{line.rstrip()} {next(lines, (0, ''))[1]}"  # a heading with a line break in it
        cells = _split(line, delimiter)
        if not line.endswith("\n") and line.strip() and _is_cut(line, cells, before):
            skipped.add("row skipped: the last line is cut short", number)
            return
        if cells:
            before = [*before[-19:], cells[-1]]
            yield number, cells


def _is_cut(line: str, cells: list[str], before: list[str]) -> bool:
    """A whole last row may lack its line end too. A cut one shows if its neighbours are uniform."""

    def decimals(cell: str) -> int:
        return len(cell.strip().replace(",", ".").partition(".")[2])

    usual = {decimals(cell) for cell in before[1:] if not is_missing(cell)}
    shorter = len(before) > 3 and len(usual) == 1 and decimals(cells[-1]) < usual.pop()
    return line.count('"') % 2 == 1 or (shorter and not is_missing(cells[-1]))

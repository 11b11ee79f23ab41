"""A table of measurements with a row for each field, as people and their programs save them."""

import csv
import math
import re
import unicodedata
from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchlat._errors import InputError, warn
from torchlat.io._table import number

_COUNTER = (
    r"(cfg|cnfg|conf(ig(uration)?)?|traj(ectory)?|step|sweep|iter(ation)?|update|index|idx)s?"
)
_COUNTER += r"(_?(id|no|nr|num(ber)?))?|n|i|id|no|nr|n_?(cfg|conf|traj)|time|mdtu|md_?time"
_MISSING = r"|-+|na|n/a|nan|null|none|#n/a|\.|\?"
_THOUSANDS = r"[-+]?[1-9]\d{0,2}([,.]\d{3})+"
_DECIMAL_COMMA = r"[-+]?(0,\d+|\d+,(\d{1,2}|\d{4,}))([eE][-+]?\d+)?"  # and surely no thousands mark
_COLUMN_NUMBER = r"(^|(?<=\s))(\d+\s?[:=)]|\(\d+\)|\[\d+\])\s*(?=[^\W\d])"  # as in 1:cfg
_SEPARATORS = ("\t", ";", "|", "&", ",", None)


class SeriesTable(NamedTuple):
    series: dict[str, NDArray[np.float64]]
    """With NaN where a value is missing."""
    counter: str | None
    numbers: NDArray[np.float64]
    """Those of the column that counts the fields, or else from 1 on."""


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_series(text: str) -> SeriesTable:
    """Columns of text are left out, and one that counts the rows puts them in order."""
    lines = unicodedata.normalize("NFKC", text).split("\n")
    separator = _separator(lines)
    names, rows = _header_and_rows(lines, separator)
    # Beside decimal commas, a point can only mark thousands.
    has_commas = any(re.fullmatch(_DECIMAL_COMMA, c) for r in rows for c in r.cells)
    columns = {name: _values(name, k, rows, has_commas) for k, name in enumerate(names)}
    series = {name: values for name, values in columns.items() if values is not None}
    counter = _counter(series)
    numbers = series.pop(counter) if counter else np.arange(1.0, len(rows) + 1)
    if not series:
        raise InputError("has no column of measurements")
    order = np.argsort(numbers, kind="stable")
    if not np.isfinite(numbers).all():
        raise InputError(f"line {rows[order[-1]].line} lacks its {counter}")
    if len(repeats := np.flatnonzero(np.diff(numbers[order]) == 0)):
        first, second = (rows[k].line for k in order[repeats[0] : repeats[0] + 2])
        raise InputError(
            f"lines {first} and {second} have the same {counter}; remove the rows that a restart "
            "repeated, or give each chain a file of its own"
        )
    gaps = np.diff(numbers[order])
    if not np.allclose(gaps, np.median(gaps), rtol=1e-3):
        warn(f"{counter} does not rise in equal steps, and tau_int counts rows as if it did")
    return SeriesTable({name: x[order] for name, x in series.items()}, counter, numbers[order])


def _cells(line: str, separator: str | None) -> list[str]:
    line = re.sub(r"(^|\s)(#(?!N/A|[A-Z/0]+[!?])|//|%(?=\s)).*|\\\\\s*$", "", line)
    if separator is None:
        parts = re.findall(r'"[^"]*"|\S+', line)
    else:
        line = line.strip().strip("|") if separator == "|" else line
        try:
            parts = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error as error:
            raise InputError(f"damaged table: {error}") from None
    return [part.strip().strip("\"'") for part in parts]


def _is_number(cell: str) -> bool:
    return number(re.sub(r"[,' _]", "", cell)) is not None and re.search(r"\d", cell) is not None


def _separator(lines: list[str]) -> str | None:
    """The first mark that most lines with numbers have. A comma may be a decimal one."""
    numeric = [line for line in lines if re.search(r"\d", line) and _cells(line, None)]
    for mark in _SEPARATORS[:-1]:
        marked = [line.strip() for line in numeric if mark in line.strip()]
        if 2 * len(marked) <= len(numeric):
            continue
        if mark == "," and not any(re.search(r",\s|\s,|\.\d+,|,[-+\"]|\",", x) for x in marked):
            if all(re.search(r"\d\s+[-+]?\d", line) for line in marked):
                return None
            if max(line.count(",") for line in marked) == 1 and not _has_names(lines):
                raise InputError(
                    f"the comma in {marked[0]!r:.40} may be a decimal comma or part two columns; "
                    "add a header that names them, or use decimal points"
                )
            if len(_cells(next(x for x in lines if x.strip()), ",")) == 1 and not _has_names(
                lines, 2
            ):
                return None
        return mark
    return None


def _has_names(lines: list[str], least: int = 1) -> bool:
    rows = (_cells(line.lstrip("# "), ",") for line in lines)
    return any(len(row) >= least and not any(map(_is_number, row)) and any(row) for row in rows)


def _header_and_rows(lines: list[str], separator: str | None) -> tuple[list[str], list[_Row]]:
    """Titles may come before the header, and it may come again. After it, all text is refused."""
    split = [_Row(place, _cells(line, separator)) for place, line in enumerate(lines, 1)]
    filled = [row for row in split if any(cell.strip("-:=` ") for cell in row.cells)]
    shapes = Counter(
        tuple(map(_is_number, row.cells)) for row in filled if any(map(_is_number, row.cells))
    )
    if not shapes:
        raise InputError("is neither a gauge file nor a table of numbers")
    usual = shapes.most_common(1)[0][0]

    def is_data(row: _Row) -> bool:
        cells = [cell for cell, numeric in zip(row.cells, usual, strict=False) if numeric]
        plain = all(_is_number(c) or re.fullmatch(_MISSING, c.lower()) for c in cells)
        return plain and any(map(_is_number, cells)) and _fits(row.cells, len(usual))

    start = next(k for k, row in enumerate(filled) if is_data(row))
    # A line that begins with a number is a damaged row, and no title.
    while start and len(cells := filled[start - 1].cells) > 1 and _is_number(cells[0]):
        start -= 1
    names = _names(lines[: filled[start].line - 1], separator, len(usual))
    headers, rows = [row.cells for row in filled[:start]], []
    for row in (row for row in filled[start:] if row.cells not in headers):
        if not _fits(row.cells, len(usual)):
            text = lines[row.line - 1].strip()
            raise InputError(f"line {row.line} should have {len(usual)} columns: {text!r:.60}")
        rows.append(_Row(row.line, (row.cells + [""] * len(usual))[: len(usual)]))
    if len(rows) < 2:
        raise InputError("a series needs at least two rows")
    return names, rows


def _fits(cells: list[str], width: int) -> bool:
    return len(cells) >= width and not any(cells[width:])


def _names(above: list[str], separator: str | None, width: int) -> list[str]:
    """From the nearest line above the rows that has a name for each column, or else a comment."""
    for line in sorted(above, key=lambda line: not line.lstrip().startswith("#"))[::-1]:
        line = re.sub(r"(?i)^\s*#[\s#!]*(fields\b|columns?\s*:)?\s*", "", line)
        line = re.sub(_COLUMN_NUMBER, "", line)
        for cells in (_cells(line, separator), re.split(r"\s{2,}|\t", line.strip())):
            if len(cells) == width - 1 and line[:1].isspace():  # an index with no name, from pandas
                cells = ["", *cells]
            named = sum(bool(cell.strip("-:= ")) for cell in cells)
            if (
                _fits(cells, width)
                and named >= (width - 1 or 1)
                and not any(map(_is_number, cells))
            ):
                names = [re.sub(r"\s+", "_", cell.lower()) for cell in cells[:width]]
                if len(set(names)) < width:
                    raise InputError(f"two columns have the same name: {line.strip()!r:.60}")
                return [name or f"column{k}" for k, name in enumerate(names, 1)]
    return [f"column{k}" for k in range(1, width + 1)]


def _values(
    name: str, column: int, rows: list[_Row], has_commas: bool
) -> NDArray[np.float64] | None:
    """None for a column of text. Only a column that counts may have thousands marks."""
    cells = [re.sub(r"(?<=\d)[' _](?=\d{3}(\D|$))", "", row.cells[column]) for row in rows]
    present = [cell for cell in cells if not re.fullmatch(_MISSING, cell.lower())]
    if 2 * sum(map(_is_number, present)) <= len(present):
        return None
    marked = [cell for cell in present if "," in cell or (has_commas and "." in cell)]
    if re.fullmatch(_COUNTER, name) and all(re.fullmatch(_THOUSANDS, cell) for cell in marked):
        cells = [re.sub(r"[,.]", "", cell) if cell in marked else cell for cell in cells]
    elif marked and (not has_commas or any("." in cell for cell in present)):
        raise InputError(f"{marked[0]!r} is ambiguous; use decimal points and no thousands marks")
    values = []
    for row, cell in zip(rows, cells, strict=True):
        is_missing = re.fullmatch(_MISSING, cell.lower())
        value = math.nan if is_missing else number(cell.replace(",", "."))
        if value is None or abs(value) >= 1e100:
            raise InputError(f"line {row.line}: {name} should be a finite number, not {cell!r:.40}")
        values.append(value)
    return np.array(values)


def _counter(series: dict[str, NDArray[np.float64]]) -> str | None:
    """A column that is named so, or else a first one that rises or falls in whole steps.

    The index that pandas or R adds in front of another such column is dropped.
    """

    def counts(values: NDArray[np.float64]) -> bool:
        gaps = np.diff(values)
        steady = (gaps > 0).all() or (gaps < 0).all()
        return bool(len(values) > 2 and steady and np.array_equal(values, values.round()))

    named = [name for name in series if re.fullmatch(_COUNTER, name)]
    named = [name for name in named if len(name) > 2 or counts(series[name])]
    found = [
        name for name in list(series)[:1] if counts(series[name]) and name not in named
    ] + named
    for extra in [name for name in found[:-1] if counts(series[name])]:
        del series[extra]
    return found[-1] if found else None

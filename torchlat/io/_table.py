"""Two columns of numbers, as people and spreadsheets write them."""

import math
import re
import unicodedata

from torchlat._errors import InputError

_NUMBER = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)([ed][-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_COMMENT = re.compile(r"#(?!(N/A|[A-Z/0]+[!?])).*")  # but not a spreadsheet's #VALUE!
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_CV_NAMES = ("cv", "q", "q_meta")
_LARGEST = 1e100


def number(text: str) -> float | None:
    """The value of a decimal number, with a Fortran exponent or a typographic minus too."""
    text = text.strip().replace("\N{MINUS SIGN}", "-")
    return float(text.lower().replace("d", "e")) if _NUMBER.fullmatch(text) else None


def two_columns(text: str, strict: bool = False) -> list[tuple[float, float]]:
    """The rows of CV and V. Titles and a header may come before them, and # comments anywhere.

    With `strict`, the first line is the header, and the columns are known to be in this order.
    Rows at either end whose V is infinite are bins that were never visited, and are left out.
    """
    rows: list[tuple[float, float]] = []
    words: list[str] = []
    header: list[str] = []
    unvisited = ""
    for line_number, line in enumerate(unicodedata.normalize("NFKC", text).split("\n"), 1):
        fields = _fields(_COMMENT.sub("", line))
        values = [number(field.replace(",", ".")) for field in fields]
        expects_numbers = (
            rows
            or (strict and line_number > 1)
            or (len(header) == 2 and set(header) & set(_CV_NAMES) and re.search(r"\d\.\d", line))
        )
        if not fields or (not expects_numbers and _is_title(fields, values)):
            header = [field.lower() for field in fields] or header
            continue
        numeric = [value for value in values if value is not None and abs(value) < _LARGEST]
        problem = f"line {line_number} should be two finite numbers: {line.strip()!r:.60}"
        if len(fields) == 2 and numeric == values[:1] and values[1] in (math.inf, -math.inf):
            unvisited = unvisited or (problem if rows else "")
            continue
        if unvisited or len(numeric) != 2 or len(fields) != 2:
            raise InputError(unvisited or problem)
        rows.append((numeric[0], numeric[1]))
        words += fields
    if not rows:
        return rows
    commas = [word for word in words if "," in word]
    if commas and (any("." in word for word in words) or all(map(_THOUSANDS.fullmatch, commas))):
        raise InputError(
            f"the comma in {commas[0]!r} is ambiguous; use points and no thousands marks"
        )
    if len(header) == 2 and header[1] in _CV_NAMES and header[0] not in _CV_NAMES:
        return [(cv, value) for value, cv in rows]
    first, second = (_is_ordered(column) for column in zip(*rows, strict=True))
    if second and not (first or strict):
        raise InputError("only the second column is in order; put the CV first, or head it `cv`")
    return rows


def _is_ordered(column: tuple[float, ...]) -> bool:
    return sorted(set(column)) in (list(column), list(reversed(column)))


def _is_title(fields: list[str], values: list[float | None]) -> bool:
    """Whether a line is text, as against a first row of numbers that is damaged."""
    found = [value for value in values if value is not None]
    is_label = len(fields) == 2 and fields[0].isalpha() and fields[1].isdecimal()  # as in "Run 7"
    return not found or is_label or len(fields) > 2 * len(found)


def _fields(line: str) -> list[str]:
    """Commas separate only where nothing else does, since they may be decimal commas."""
    line = line.strip().strip(",")
    if quoted := re.fullmatch(r'"([^"]*)"\s*,\s*"?([^"]*)"?|([^",]*),\s*"([^"]*)"', line):
        parts = [part for part in quoted.groups() if part is not None]
    elif re.search(r"[;|\t]", line):
        parts = re.split(r"[;|\t]", line)
    elif re.search(r",\s|\s,", line) or not re.search(r"\s", line):
        parts = line.split(",")
    else:
        parts = line.split()
    return [field for part in parts if (field := part.strip().strip("\"',").strip())]

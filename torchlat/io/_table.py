"""Two columns of numbers, as people and spreadsheets write them."""

import re

from torchlat._errors import InputError

_NUMBER = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)([ed][-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_LARGEST = 1e100


def number(text: str) -> float | None:
    """The value of a decimal number, with a Fortran exponent or a typographic minus too."""
    text = text.strip().replace("\N{MINUS SIGN}", "-")
    return float(text.lower().replace("d", "e")) if _NUMBER.fullmatch(text) else None


def two_columns(text: str) -> list[tuple[float, float]]:
    """The rows of numbers. Titles and headers may come before them, and # comments anywhere."""
    rows: list[tuple[float, float]] = []
    words: list[str] = []
    for line_number, line in enumerate(text.split("\n"), 1):
        fields = _fields(line.partition("#")[0])
        values = [number(field.replace(",", ".")) for field in fields]
        numeric = [value for value in values if value is not None]
        is_title = not rows and len(numeric) < len(fields) and _has_a_word(fields, len(numeric))
        if not fields or is_title:
            continue
        if len(numeric) != 2 or len(fields) != 2 or not all(abs(x) < _LARGEST for x in numeric):
            raise InputError(
                f"line {line_number} should be two finite numbers: {line.strip()!r:.60}"
            )
        rows.append((numeric[0], numeric[1]))
        words += fields
    if len(rows) < 2:
        raise InputError("not a bias: found fewer than two rows of CV and V")
    commas = [word for word in words if "," in word]
    if commas and (any("." in word for word in words) or all(map(_THOUSANDS.fullmatch, commas))):
        raise InputError(
            f"the comma in {commas[0]!r} is ambiguous; use points and no thousands marks"
        )
    return rows


def _has_a_word(fields: list[str], numeric: int) -> bool:
    # A pair with one number in it is more likely a damaged first row than a title.
    return not (
        len(fields) == 2 and numeric == 1 and number(fields[0].replace(",", ".")) is not None
    )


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

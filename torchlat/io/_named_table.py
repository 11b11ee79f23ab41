"""Tables whose header names the columns, such as those of PLUMED, pandas and spreadsheets."""

import csv
import re
from dataclasses import dataclass, field

from torchlat._errors import InputError
from torchlat.io._table import two_columns

_CV = r"cv|q|q_meta|collective_variable|charge|s"
_POTENTIAL = r"v|bias|potential|bias_potential|\S*\.bias|ln_?p|log_?p"
_FREE_ENERGY = r"f|(\S*\.)?(fes|free|free_energy)"  # PLUMED puts the user's label first


@dataclass
class Block:
    """A header and the lines below it, with their numbers."""

    names: list[str]
    separator: str | None
    by_plumed: bool
    lines: list[tuple[int, str]] = field(default_factory=list)
    settings: dict[str, str] = field(default_factory=dict)
    """Those of PLUMED's lines `#! SET name value`."""

    def column(self, pattern: str) -> int | None:
        return next((k for k, name in enumerate(self.names) if re.fullmatch(pattern, name)), None)

    def cells(self, *columns: int) -> list[tuple[int, list[str]]]:
        rows = []
        for place, line in self.lines:
            parts = _split(line, self.separator)
            # pandas and R write an index with no name.
            indexed = self.separator is None and len(parts) == len(self.names) + 1
            parts = parts[1:] if indexed and parts[0].isdecimal() else parts
            if len(parts) <= max(columns) or any(parts[len(self.names) :]):
                raise InputError(f"line {place} does not fit its header: {line.strip()!r:.60}")
            rows.append((place, [parts[k] for k in columns]))
        return rows


def blocks_of(text: str) -> list[Block]:
    """There are none if no header names the columns. A restart appends another."""
    blocks: list[Block] = []
    for place, line in enumerate(text.split("\n"), 1):
        if header := _header(line):
            blocks.append(header)
        elif blocks and (setting := re.match(r"\s*#!\s*set\s+(\S+)\s+(\S+)", line.lower())):
            blocks[-1].settings[setting[1]] = setting[2]
        elif blocks and line.strip(" \t,;|-:") and not re.match(r"\s*#(?!N/A|[A-Z/0]+[!?])", line):
            blocks[-1].lines.append((place, re.sub(r"\s#\s.*", "", line)))
    return [block for block in blocks if block.lines]


def rows_of(blocks: list[Block]) -> list[tuple[float, float]]:
    """CV and V. A block that comes back to the CVs of those before is a later state of the bias."""
    rows: list[tuple[float, float]] = []
    for block in blocks:
        cv, potential = (0 if block.by_plumed else block.column(_CV)), block.column(_POTENTIAL)
        value = block.column(_FREE_ENERGY) if potential is None else potential
        if block.by_plumed and (value != 1 or block.names[0] == "time"):
            raise InputError(f"the fields {' '.join(block.names):.80} are no bias on one CV")
        assert cv is not None
        assert value is not None
        lines = {
            place: ";".join(c or "?" for c in cells) for place, cells in block.cells(cv, value)
        }
        text = "cv;v\n" + "\n".join(lines.get(place, "") for place in range(2, max(lines) + 1))
        new = [(x, -y if potential is None else y) for x, y in two_columns(text, strict=True)]
        rows = new if {x for x, _ in new} & {x for x, _ in rows} else rows + new
    return rows


def could_be_plain(blocks: list[Block]) -> bool:
    """Whether reading two columns with no regard to the names would keep the sign."""
    return len(blocks) == 1 and not blocks[0].by_plumed and blocks[0].column(_POTENTIAL) is not None


def _header(line: str) -> Block | None:
    if plumed := re.match(r"\s*#!\s*FIELDS\s+(\S.*)", line, re.IGNORECASE):
        return Block(plumed[1].lower().split(), None, by_plumed=True)
    line = re.sub(r"(?<=\w) ?(\([^)]*\)|\[[^]]*\])", "", line.lstrip(" #"))  # V(CV), F [kT]
    separator = next((mark for mark in "\t;|," if mark in line), None)
    names = [re.sub(r"[\s-]+", "_", name.lower()) for name in _split(line, separator)]
    block = Block(names, separator, by_plumed=False)
    named = (
        block.column(_CV) is not None and block.column(f"{_POTENTIAL}|{_FREE_ENERGY}") is not None
    )
    sentence = separator is None and any(
        name in ("of", "on", "for", "against", "vs", "the") for name in names
    )
    return block if named and not sentence else None


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [part.strip("\"'") for part in line.split()]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"damaged table: {error}") from None
    return [cell.strip().strip("'") for cell in cells]

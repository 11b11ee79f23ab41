"""Tables whose header names the columns, such as those of PLUMED, pandas and spreadsheets."""

import csv
import math
import re
from dataclasses import dataclass, field

import numpy as np

from torchlat._errors import InputError
from torchlat.bias._grid import GridBias
from torchlat.io._table import number, two_columns

_CV = r"cv|q|q_meta|collective_variable|charge|s"
_POTENTIAL = r"v|bias|potential|bias_potential|\S*\.bias|ln_?p|log_?p"
_FREE_ENERGY = r"f|fes|free|free_energy|\S*\.free"
_STRETCH = math.exp(-6.25)  # where PLUMED's stretched Gaussians end


@dataclass
class Block:
    """A header and the lines below it, with their numbers."""

    names: list[str]
    separator: str | None
    by_plumed: bool
    lines: list[tuple[int, str]] = field(default_factory=list)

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


def is_hills(blocks: list[Block]) -> bool:
    return blocks[0].by_plumed and "height" in blocks[0].names


def sum_of_hills(blocks: list[Block], text: str) -> GridBias:
    """PLUMED scales well-tempered heights so that they add up to minus the free energy."""
    hills = []
    for block in blocks:
        if [name[:6] for name in block.names[2:4]] != ["sigma_", "height"]:
            raise InputError(f"the fields {' '.join(block.names):.80} are no hills on one CV")
        for place, cells in block.cells(1, 2, 3):
            values = [number(cell) for cell in cells]
            if (
                not all(v is not None and abs(v) < 1e100 for v in values)
                or not (values[1] or 0) > 0
            ):
                raise InputError(f"line {place} should have a centre, a width and a height")
            hills.append(values)
    centres, widths, _ = table = np.array(hills, np.float64).T
    low, high = (centres - 4 * widths).min(), (centres + 4 * widths).max()
    grid = np.linspace(low, high, round(min(10 * (high - low) / widths.min(), 20000)) + 1)
    total, floor = np.zeros_like(grid), _STRETCH * ("stretched-gaussian" in text)
    for centre, width, height in np.array_split(table, -(-len(hills) // 500), 1):
        bells = np.exp(-0.5 * ((grid[:, None] - centre) / width) ** 2)
        total += (bells - floor).clip(0) @ height / (1 - floor)
    return GridBias(low, high, len(grid) - 1, interpolation="cubic", values=total)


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

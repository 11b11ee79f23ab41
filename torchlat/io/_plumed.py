"""The files in which PLUMED lists Gaussians: the hills of metadynamics, and the state of OPES."""

import math

import numpy as np

from torchlat._errors import InputError
from torchlat.analysis._series import Array
from torchlat.bias._grid import GridBias
from torchlat.io._named_table import Block
from torchlat.io._table import number

_STRETCH = math.exp(-6.25)  # where PLUMED's stretched Gaussians end
_OPES_STATES = ("opes_metad_state", "opes_metad_explore_state")


def lists_gaussians(blocks: list[Block]) -> bool:
    return blocks[0].by_plumed and "height" in blocks[0].names


def read(blocks: list[Block]) -> GridBias:
    """What the Gaussians add up to depends on the action that wrote them."""
    kinds = {block.settings.get("action", "hills") for block in blocks}
    if any("kernels" in kind for kind in kinds) or any("logweight" in b.names for b in blocks):
        raise InputError("the KERNELS of OPES lack its normalisation; give its STATE_WFILE instead")
    if len(kinds) > 1 or not kinds <= {"hills", *_OPES_STATES}:
        raise InputError(
            f"holds Gaussians of {' and '.join(sorted(kinds))}, which cannot be summed"
        )
    for block in blocks:
        if block.settings.get("multivariate", "false") != "false":
            raise InputError("holds hills of changing shape, which cannot be summed")
        if f"min_{block.names[1]}" in block.settings:
            raise InputError("holds Gaussians on a periodic CV, and a charge is not periodic")
    return _sum_of_hills(blocks) if kinds == {"hills"} else _opes_bias(blocks[-1])


def _sum_of_hills(blocks: list[Block]) -> GridBias:
    """PLUMED scales well-tempered heights so that they add up to minus the free energy."""
    is_stretched = any(b.settings.get("kerneltype") == "stretched-gaussian" for b in blocks)
    grid, total = _summed(blocks, 4, floor := _STRETCH * is_stretched)
    return _on_grid(grid, total / (1 - floor))


def _opes_bias(block: Block) -> GridBias:
    """The Gaussians estimate a density, and the bias is a multiple of its logarithm."""

    def setting(name: str) -> float:
        if not (value := number(block.settings.get(name, "")) or 0) > 0:
            raise InputError(f"the OPES state needs a positive `#! SET {name}`")
        return value

    explores, cutoff = "explore" in block.settings["action"], min(setting("kernel_cutoff"), 20)
    grid, total = _summed([block], cutoff, math.exp(-(cutoff**2) / 2))
    density = total / setting("counter" if explores else "sum_weights") / setting("zed")
    factor = setting("biasfactor") - 1 if explores else 1 - 1 / setting("biasfactor")
    with np.errstate(invalid="ignore"):  # the grid refuses what negative heights lead to
        return _on_grid(grid, factor * np.log(density + setting("epsilon")))


def _summed(blocks: list[Block], reach: float, floor: float) -> tuple[Array, Array]:
    """On a grid that ends so many widths from the outermost. Each is lowered by `floor`."""
    rows = []
    for block in blocks:
        if [name[:6] for name in block.names[2:4]] != ["sigma_", "height"]:
            raise InputError(f"the fields {' '.join(block.names):.80} are no hills on one CV")
        for place, cells in block.cells(1, 2, 3):
            values = [number(cell) for cell in cells]
            finite = all(value is not None and abs(value) < 1e100 for value in values)
            if not (finite and (values[1] or 0) > 0):
                raise InputError(f"line {place} should have a centre, a width and a height")
            rows.append(values)
    centres, widths, _ = table = np.array(rows, np.float64).T
    low, high = (centres - reach * widths).min(), (centres + reach * widths).max()
    grid = np.linspace(low, high, round(min(10 * (high - low) / widths.min(), 20000)) + 1)
    total = np.zeros_like(grid)
    for centre, width, height in np.array_split(table, -(-len(rows) // 500), 1):
        bells = np.exp(-0.5 * ((grid[:, None] - centre) / width) ** 2)
        total += (bells - floor).clip(0) @ height
    return grid, total


def _on_grid(grid: Array, values: Array) -> GridBias:
    return GridBias(grid[0], grid[-1], len(grid) - 1, interpolation="cubic", values=values)

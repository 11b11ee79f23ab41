"""Bias files: ours, Lettuce's, and two-column tables such as those of MetaQCD.jl."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from torchlat._arguments import typed
from torchlat._errors import InputError, about
from torchlat._files import PathLike, check_ending, check_format, decode, read_bytes, write_text
from torchlat.bias._grid import GridBias
from torchlat.bias._grid_nd import GridBiasND
from torchlat.bias._local import LocalBias
from torchlat.bias._stored import StoredBias
from torchlat.io import _named_table, _plumed
from torchlat.io._table import number, two_columns

FORMAT = 1
LOCAL_FORMAT = ND_FORMAT = 1
_GRID_KEYS = ("cv_min", "cv_max", "wall", "interpolation")
_LARGEST_FILE = 1 << 30  # Lettuce appends a snapshot at every measurement
_MOST_BINS = 1_000_000
_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_LETTUCE_END = "end_metadyn_params"


@typed
def save_bias(path: PathLike, bias: StoredBias) -> None:
    """Write JSON, or just the columns CV and V if the name ends in .csv or .tsv."""
    with about(path):
        check_ending(
            path, (".json", *_SEPARATORS) if isinstance(bias, GridBias) else (".json",), "JSON"
        )
    if isinstance(bias, LocalBias):
        return _save_local(path, bias)
    if isinstance(bias, GridBiasND):
        content = bias._arguments() | {"values": bias.values.tolist()}
        return _write_json(path, {"format": ND_FORMAT, "kind": "nd", **content})
    if not isinstance(bias, GridBias):
        kind = type(bias).__name__
        raise InputError(
            f"only a GridBias, GridBiasND or LocalBias has a file format, not a {kind}"
        )
    values = bias.values.tolist()
    if separator := _SEPARATORS.get(Path(path).suffix.lower()):
        rows = zip(bias.grid.tolist(), values, strict=True)
        lines = "".join(f"{cv!r}{separator}{value!r}\n" for cv, value in rows)
        write_text(path, f"cv{separator}v\n{lines}")
        return
    header = {key: getattr(bias, key) for key in (*_GRID_KEYS, "built_for")}
    _write_json(path, {"format": FORMAT, **header, "values": values})


def _save_local(path: PathLike, bias: LocalBias) -> None:
    scales = [
        {
            "steps": steps,
            **{key: grid[key] for key in _GRID_KEYS},
            "values": grid["values"].tolist(),
        }
        for steps, grid in bias._arguments()["potentials"].items()
    ]
    header = {"format": LOCAL_FORMAT, "kind": "local", "rho": bias.rho}
    _write_json(path, header | {"built_for": bias.built_for, "scales": scales})


def _write_json(path: PathLike, content: dict[str, Any]) -> None:
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


@typed
def load_bias(path: PathLike) -> Any:
    """Read a `GridBias`, `GridBiasND` or `LocalBias`, with the format found from the content.

    `path` may be a run's directory.
    """
    path = Path(path) / "bias.json" if Path(path).is_dir() else path
    with about(path):
        text = decode(read_bytes(path, _LARGEST_FILE))
        bare = re.sub(r"(?m)^[ \t]*(//|#).*", "", text)
        if bare.lstrip().startswith("{"):
            return _from_json(bare)
        if re.search(
            rf"^\s*({_LETTUCE_END}|bin_number\s*[:=])", text, re.IGNORECASE | re.MULTILINE
        ):
            return _from_lettuce(text.lower())
        return _from_table(text)


def _from_json(text: str) -> StoredBias:
    try:
        content = json.loads(text)
        if content.get("kind", "nd") not in ("nd", "local"):
            raise InputError(f"kind must be local or nd, not {content['kind']!r:.40}")
        if content.get("kind") == "nd":
            check_format(content["format"], ND_FORMAT)
            names = ("axes", "wall", "interpolation", "values", "built_for")
            return GridBiasND(**{name: content[name] for name in names})
        if content.get("kind") != "local":
            check_format(content["format"], FORMAT)
            return _grid(content, content["built_for"])
        check_format(content["format"], LOCAL_FORMAT)
        grids = {scale["steps"]: _grid(scale, {}) for scale in content["scales"]}
        if len(grids) < len(content["scales"]):
            raise InputError("damaged bias: two of its scales have the same steps")
        return LocalBias(grids, content["rho"], built_for=content["built_for"])
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"not a torchlat bias: it has no key {error}") from None
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(f"damaged bias: {error!s:.100}") from None


def _grid(content: dict[str, Any], built_for: dict[str, Any]) -> GridBias:
    options = {key: content[key] for key in (*_GRID_KEYS, "values")}
    values = options["values"]
    if not (isinstance(values, list) and all(isinstance(v, int | float) for v in values)):
        raise InputError("values must be a list of numbers")
    return GridBias(bins=len(content["values"]) - 1, built_for=built_for, **options)


def _from_lettuce(text: str) -> GridBias:
    # Files that were joined have a header each, and the last snapshot belongs to the last.
    before, found, body = text.rpartition(_LETTUCE_END)
    header = before.rpartition(_LETTUCE_END)[2]
    if not found:
        raise InputError(f"truncated: no {_LETTUCE_END.upper()} line")
    stated = dict(re.findall(r"^\s*(\w+)\s*[:=][ \t]*(.*)$", header, re.MULTILINE))

    def parameter(key: str) -> float:
        value = number(stated.get(key, ""))
        if value is None or not np.isfinite(value):
            raise InputError(f"the header's {key} is missing or not a finite number")
        return value

    bins, lines = parameter("bin_number"), [line for line in body.split("\n") if line.strip()]
    if len(lines) < 2 or not lines[-1].lstrip().startswith("exceeded_count"):
        raise InputError("truncated: the last snapshot has no exceeded_count line")
    values = [number(field) for field in re.split(r"\s*[,;]\s*|\s+", lines[-2].strip(" \t,;"))]
    if len(values) != bins + 1 or None in values:
        raise InputError(f"the last snapshot should be {bins + 1:g} numbers, but is not")
    ends, wall = (parameter("cv_min"), parameter("cv_max")), parameter("threshold_weight")
    return GridBias(*ends, int(bins), wall=wall, values=np.array(values))


def _named_rows(blocks: list[_named_table.Block], text: str) -> list[tuple[float, float]]:
    try:
        return _named_table.rows_of(blocks)
    except InputError:
        # What looked like a header may be a title, or be spaced otherwise than the rows.
        if _named_table.could_be_plain(blocks):
            with suppress(InputError):
                return two_columns(text)
        raise


def _from_table(text: str) -> GridBias:
    blocks = _named_table.blocks_of(text)
    if blocks and _plumed.lists_gaussians(blocks):
        return _plumed.read(blocks)
    rows = _named_rows(blocks, text) if blocks else two_columns(text)
    if len(rows) < 2:
        raise InputError("not a bias: found fewer than two rows of CV and V")
    cv, values = np.array(sorted(rows)).T
    gaps = np.diff(cv)
    if gaps.min() <= 0:
        raise InputError(f"the CV {cv[gaps.argmin()]:g} is listed twice")
    # An even grid, if need be with CVs that were rounded for printing.
    if np.abs(cv - np.linspace(cv[0], cv[-1], len(cv))).max() > 0.02 * gaps.mean():
        bins = round(min((cv[-1] - cv[0]) / gaps.min(), _MOST_BINS))
        values = np.interp(np.linspace(cv[0], cv[-1], bins + 1), cv, values)
    return GridBias(cv[0], cv[-1], len(values) - 1, values=values)

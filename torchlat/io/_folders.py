"""The files of an ensemble, in the order in which they were made."""

import glob
import re
from collections.abc import Iterable
from pathlib import Path

from torchlat._errors import InputError
from torchlat._files import PathLike

# What other codes and editors leave beside the fields.
_NO_FIELDS = (".info", ".log", ".xml", ".json", ".yaml", ".md", ".md5", ".sha256", ".sh", ".html")


def in_natural_order(given: Iterable[PathLike]) -> list[Path]:
    """Each file once, with 9 before 10. A folder or a pattern stands for the files in it."""
    found: list[Path] = []
    for path in (Path(each).expanduser() for each in given):
        if path.is_dir():
            inside = (p for p in path.iterdir() if p.is_file() and not p.name.startswith("."))
            files = [file for file in inside if file.suffix.lower() not in _NO_FIELDS]
        else:
            files = [path] if path.exists() else [*map(Path, glob.glob(str(path)))]
        if not files:
            raise InputError(f"{path}: there is no such file, or none in it")
        found += [file.absolute() for file in files]
    return sorted(set(found), key=_natural)


def _natural(path: Path) -> tuple[list[str], str]:
    parts = re.split(r"([0-9]+)", str(path))
    return [part.zfill(24) if number % 2 else part for number, part in enumerate(parts)], str(path)

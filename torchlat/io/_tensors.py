"""Files of torch.save that are written whole, checked, and loaded with `weights_only`."""

import io
import zipfile
from pathlib import Path
from typing import Any

import torch

from torchlat._errors import InputError
from torchlat._files import PathLike, atomic_write


class DamagedCheckpoint(InputError):
    """An older checkpoint may still serve."""


def save_tensors(content: dict[str, Any], path: PathLike) -> None:
    # Through memory, because torch.save turns a full disk into an error that does not say so.
    buffer = io.BytesIO()
    torch.save(content, buffer)
    with atomic_write(path) as file:
        file.write(buffer.getbuffer())


def load_tensors(path: Path, mmap: bool = False) -> dict[str, Any]:
    try:
        return dict(torch.load(path, map_location="cpu", weights_only=True, mmap=mmap))
    except Exception as error:
        raise DamagedCheckpoint(f"{path} is damaged: it cannot be loaded") from error


def check_sums(path: Path) -> None:
    try:
        with zipfile.ZipFile(path) as archive:  # torch.load does not look at the archive's CRCs
            whole = archive.testzip() is None
    except Exception:
        whole = False
    if not whole:
        raise DamagedCheckpoint(f"{path} is {'damaged' if path.exists() else 'missing'}")

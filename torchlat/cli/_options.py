"""Flags are read by the same rules as the keys of a recipe."""

from pathlib import Path
from typing import Any

from torchlat._errors import InputError
from torchlat.recipe._coerce import coerce


def option(name: str, text: str | None, kind: Any, **limits: Any) -> Any:
    return None if text is None else coerce(text, kind, f"--{name}", limits)


def check_target(target: str, force: bool) -> None:
    if Path(target).exists() and not force:
        raise InputError(f"{target} exists; give --force to replace it")

"""A run directory: what is where, and who may write to it."""

import errno
import fcntl
import itertools
import json
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

from torchlat._errors import InputError, about
from torchlat._files import PathLike, check_format, decode, read_bytes, write_text
from torchlat.flows._stored import FILE
from torchlat.recipe import _yaml
from torchlat.recipe._reading import to_yaml
from torchlat.recipe._schema import Recipe
from torchlat.report._summary import without_nan
from torchlat.run._scan_plan import plans_in

FORMAT = 1


class RunDirectory:
    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).expanduser()
        self.recipe = self.path / "recipe.yaml"  # written last: a directory that has it is a run
        self.versions = self.path / "versions.json"
        self.inputs = self.path / "inputs"
        self.file_list = self.inputs / "files.json"  # of an analysis
        self.checkpoints = self.path / "checkpoints"
        self.measurements = self.path / "measurements.npy"
        self.bias = self.path / "bias.json"
        self.estimate = self.path / "bias_built.json"
        self.flow = self.path / FILE
        self.status = self.path / "status.json"
        self.summary = self.path / "summary.json"
        self.tensorboard = self.path / "tensorboard"
        self.fields = self.path / "fields"
        self.biased_fields = self.path / "biased_fields"

    @classmethod
    def fresh(cls, name: str) -> "RunDirectory":
        """runs/NAME, or runs/NAME-2 and so on if that is taken."""
        for count in itertools.count(1):
            path = Path("runs", name if count == 1 else f"{name}-{count}")
            try:
                path.mkdir(parents=True)
            except FileExistsError:
                if not path.parent.is_dir():
                    raise
            else:
                break
        return cls(path)

    def check_unused(self) -> None:
        if self.recipe.exists():
            raise InputError(f"out: {self.path} holds a run; continue it with `torchlat resume`")
        if plans_in(self.path):
            raise InputError(f"out: {self.path} holds a scan; continue it with `torchlat resume`")
        # What a run leaves if it is killed before it has written its recipe.
        remains = (
            {".lock", self.versions.name, self.inputs.name}
            if (self.path / ".lock").exists()
            else ()
        )
        if self.path.exists() and (
            not self.path.is_dir()
            or any(p.name not in remains and p.suffix != ".partial" for p in self.path.iterdir())
        ):
            raise InputError(f"out: {self.path} exists and is not an empty directory")

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The system drops the lock when the process ends, so none is ever left behind."""
        self.path.mkdir(parents=True, exist_ok=True)
        with (self.path / ".lock").open("a") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                # Any other error is from a file system that has no locks, such as Cray's DVS.
                if error.errno in (errno.EWOULDBLOCK, errno.EACCES):
                    raise InputError(f"{self.path} is in use by another process") from None
            for folder in (self.path, self.inputs, self.fields, self.biased_fields):
                for partial in folder.glob(".*.partial"):
                    partial.unlink()
            yield

    def write_recipe(self, recipe: Recipe) -> None:
        """Also adds the versions in use to those that the run has seen."""
        packages = ("torchlat", "torch", "numpy", "scipy", "lightning")
        versions = {"python": platform.python_version()} | {
            p: metadata.version(p) for p in packages
        }
        seen = read_json(self.versions)["used"] if self.versions.exists() else []
        write_json(
            self.versions, {"format": FORMAT, "used": seen + [versions] * (versions not in seen)}
        )
        write_text(self.recipe, to_yaml(recipe))

    def read_recipe(self) -> dict[str, Any]:
        if not self.recipe.is_file():
            raise InputError(f"{self.path} is not a run directory: it has no {self.recipe.name}")
        if self.versions.exists():
            read_json(self.versions)
        with about(self.recipe):
            return _yaml.parse_document(decode(read_bytes(self.recipe, _yaml.LARGEST_FILE)))


def runs_in(path: PathLike) -> list[Path]:
    """A run's directory, or those of a scan."""
    directory = RunDirectory(path)
    inside = [] if directory.recipe.exists() else directory.path.glob(f"*/{directory.recipe.name}")
    return sorted(recipe.parent for recipe in inside) or [directory.path]


def read_json(path: Path) -> dict[str, Any]:
    with about(path):
        try:
            content = dict(json.loads(decode(read_bytes(path))))
        except (ValueError, TypeError) as error:
            raise InputError(f"damaged: {error}") from None
        check_format(content.get("format"), FORMAT)
        return content


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps(without_nan(content), indent=2) + "\n")

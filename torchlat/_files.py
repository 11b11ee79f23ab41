"""Writing that survives a kill, and reading text however an editor saved it."""

import codecs
import os
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from torchlat._errors import InputError

PathLike = str | os.PathLike[str]

_TELLING_ENDINGS = frozenset(
    (  # noqa: SIM905
        "nersc lime ildg scidac milc oqcd openqcd bmw bmw18 npy npz pt ckpt h5 hdf5 gz zip xlsx "
        "json yaml yml csv tsv html htm pdf png svg jpg jpeg tex md docx"
    ).split()
)
# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a file that replaces `path` only once all of it is on the disk."""
    target = Path(path)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:12]}.partial")
    try:
        with naming(target):
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
            _sync_directory(target.parent)
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name on errors that come without one, such as that of a full disk."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


def check_ending(path: PathLike, allowed: Collection[str], content: str) -> None:
    """Refuse a name that promises another format."""
    ending = Path(path).suffix.lower()
    if ending[1:] in _TELLING_ENDINGS and ending not in allowed:
        raise InputError(f"a name in {ending} would hold {content}; take {' or '.join(allowed)}")


def write_text(path: PathLike, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def read_bytes(path: PathLike, limit: int | None = None) -> bytes:
    try:
        with Path(path).open("rb") as file:
            data = file.read() if limit is None else file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from error
    if limit is not None and len(data) > limit:
        raise InputError(f"larger than the limit of {limit} bytes")
    return data


def decode(data: bytes) -> str:
    """Text by its byte-order mark, with every line ending turned into a newline."""
    encoding = _encoding(data)
    try:
        # A legacy code page does no harm in comments and titles, so parsers refuse it elsewhere.
        text = data.decode(encoding, errors="replace" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        raise InputError(f"not valid {encoding} text") from error
    if "\0" in text:
        raise InputError("not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def check_format(found: object, newest: int) -> None:
    if not isinstance(found, int):
        raise InputError(f"damaged: its format should be a number, not {found!r:.20}")
    if found not in range(1, newest + 1):
        raise InputError(
            f"has format {found!r:.20}, and this torchlat reads up to {newest}; upgrade it"
        )


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if len(data) >= 2 and (data[0] == 0) != (data[1] == 0):
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


def _sync_directory(directory: Path) -> None:
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)

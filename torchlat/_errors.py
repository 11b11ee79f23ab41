"""The error and the warning that torchlat addresses to its user."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A recipe, file or argument cannot be used. The message is one line that names the cause."""


class BuildError(RuntimeError):
    """The kernels cannot be used here. The message says why."""


class TorchlatWarning(UserWarning):
    """The work goes on, but its speed or its results need the user's attention."""


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Put the name of a file or key before the message of an InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from error.__cause__


@contextmanager
def in_contact() -> Iterator[None]:
    """For calls of torch.distributed."""
    try:
        yield
    except RuntimeError as error:
        cause = "gave no answer in time" if "timed out" in str(error).lower() else "has ended"
        raise ConnectionError(
            f"lost contact with another rank, which {cause}; resume the run"
        ) from error


def warn(message: str) -> None:
    warnings.warn(message, TorchlatWarning, stacklevel=3)


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else all of them."""
    choices = list(known)
    nearest = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"; did you mean {nearest[0]}?" if nearest else f"; choose from {', '.join(choices)}"


def require(condition: object, name: str, message: str) -> None:
    if not condition:
        raise InputError(f"{name}: {message}")

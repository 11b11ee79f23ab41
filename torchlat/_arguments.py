"""Arguments of public calls are checked against their annotations, and converted if they can be."""

import functools
import inspect
import numbers
import os
import re
import types
import typing
from collections import abc
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from torch import Tensor

from torchlat._errors import InputError

F = TypeVar("F", bound=Callable[..., Any])

_NO = object()
_WORDS = {int: "a whole number", float: "a number", str: "text", bool: "True or False"}
_WORDS |= {os.PathLike: "a path", abc.Callable: "a function", types.NoneType: "None"}  # type: ignore[dict-item]
_CHECKED_CLASSES = ("Tensor", "State", "RandomStream", "GridBias", "GridBiasND", "dtype", "device")
_LISTS = (abc.Sequence, abc.Iterable)
# Arguments of these names count repeats of some work, and with so many it would never end.
_REPEATS = {"steps", "stout_steps", "smearing", "sweeps", "overrelaxation", "reflections"}
_REPEATS |= {"rounds", "blocks", "flavours", "vectors", "layers"}
_HUGE = 10**9
_OUT_OF_RANGE = r"(?i)overflow|allocate|maximum allowed|cannot convert float|Expected a value of"


def typed(target: F) -> F:
    """NumPy's and torch's numbers and arrays become Python's, and a wrong type is named.

    So is a number that is too extreme to work with. It takes a function or a class. Arguments with
    other annotations pass as they are.
    """
    if isinstance(target, type):
        setattr(target, "__init__", typed(vars(target)["__init__"]))  # noqa: B010
        return cast(F, target)
    parameters = inspect.signature(target).parameters.values()
    kinds = {
        p.name: arms
        for p in parameters
        if "VAR" not in p.kind.name and (arms := _arms(p.annotation))
    }
    names = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]

    def convert(name: str, value: Any) -> Any:
        if name not in kinds:
            return value
        value = _converted(name, value, kinds[name])
        if name in _REPEATS and any(number >= _HUGE for number in _numbers(value)):
            raise InputError(f"{name} must be below {_HUGE:.0e}, not {value!s:.60}")
        return value

    @functools.wraps(target)
    def call(*given: Any, **named: Any) -> Any:
        first = [convert(name, value) for name, value in zip(names, given, strict=False)]
        named = {name: convert(name, value) for name, value in named.items()}
        try:
            return target(*first, *given[len(names) :], **named)
        except (OverflowError, MemoryError, RuntimeError, TypeError, ValueError) as error:
            _blame_extremes(error, dict(zip(names, first, strict=False)) | named)
            raise

    return cast(F, call)


def _numbers(value: Any) -> list[float]:
    entries = value if isinstance(value, list | tuple) else [value]
    return [entry for entry in entries if isinstance(entry, int | float)]


def _blame_extremes(error: Exception, arguments: dict[str, Any]) -> None:
    """Python, NumPy and torch report a size beyond their range without naming the argument."""
    by_kind = isinstance(error, OverflowError | MemoryError)
    if isinstance(error, InputError) or not (by_kind or re.search(_OUT_OF_RANGE, str(error))):
        return
    extreme = [
        f"{name}={value!s:.60}"
        for name, value in arguments.items()
        if any(number != 0 and not 1 / _HUGE < abs(number) < _HUGE for number in _numbers(value))
        and name not in ("seed", "tolerance")
    ]
    if extreme:
        raise InputError(f"{' or '.join(extreme)} is beyond what can be computed") from error


def _arms(hint: Any) -> list[tuple[Any, Any]]:
    """Each type of a union with that of its entries, or none if one of them cannot be checked."""
    union = typing.get_origin(hint) in (types.UnionType, typing.Union)
    arms = []
    for arm in typing.get_args(hint) if union else [hint]:
        kind = typing.get_origin(arm) or arm
        entry = typing.get_args(arm)[0] if kind in _LISTS else None
        known = kind in _WORDS or getattr(kind, "__name__", "") in _CHECKED_CLASSES
        if not (known or entry in (int, float, str)):
            return []
        arms.append((kind, entry))
    return arms


def _converted(name: str, value: Any, arms: list[tuple[Any, Any]]) -> Any:
    for kind, entry in arms:
        if entry is None and isinstance(value, kind):
            return value
    for kind, entry in arms:
        if (result := _as_list(value, entry) if entry else _as_scalar(value, kind)) is not _NO:
            return result
    words = (
        f"a list of which each is {_WORDS[entry]}"
        if entry
        else _WORDS.get(kind, f"a {kind.__name__}")
        for kind, entry in arms
    )
    found = repr(value) if isinstance(value, str | float | list | None) else type(value).__name__
    raise InputError(f"{name} must be {' or '.join(words)}, not {found:.60}")


def _as_scalar(value: Any, kind: Any) -> Any:
    if isinstance(value, Tensor | np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if kind is bool:
        return bool(value) if value is None or isinstance(value, int) else _NO
    if kind is int and isinstance(value, numbers.Real) and value % 1 == 0:
        return int(float(value)) if isinstance(value, float) else value
    if kind is float and isinstance(value, numbers.Real):
        return value
    if kind.__name__ == "device" and isinstance(value, int):
        return value
    return value if kind is str and isinstance(value, str) else _NO


def _as_list(value: Any, entry: type) -> Any:
    if isinstance(value, Tensor | np.ndarray):
        value = value.tolist()
    if isinstance(value, str) or not isinstance(value, abc.Iterable):
        return _NO
    if isinstance(value, list | tuple) and all(type(item) is entry for item in value):
        return value
    items = [_as_scalar(item, entry) for item in value]
    return _NO if any(item is _NO for item in items) else items

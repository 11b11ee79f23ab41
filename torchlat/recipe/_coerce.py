"""Turn a tree of text into the types of the schema, or say which key is wrong."""

import dataclasses
import math
import operator
import re
import types
from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import Any, get_args, get_origin, get_type_hints

from omegaconf import MISSING, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchlat._errors import InputError, about, suggestion
from torchlat.io._table import number
from torchlat.recipe._schema import Import, Measurement, Recipe
from torchlat.recipe._yaml import Quoted

_BOOLEANS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "0"), False
)
_TIMES = r"[\s,;xX*\N{MULTIPLICATION SIGN}]+"
_SUPERSCRIPTS = str.maketrans({"²": "^2", "³": "^3", "⁴": "^4"})
_LIMITS = {
    "least": (operator.ge, "at least"),
    "most": (operator.le, "at most"),
    "above": (operator.gt, "above"),
    "below": (operator.lt, "below"),
}


def coerce(value: Any, kind: Any, name: str, limits: Mapping[str, Any]) -> Any:
    if get_origin(kind) is types.UnionType:
        return None if value is None else coerce(value, get_args(kind)[0], name, limits)
    if kind is Any:
        return coerce(value, list[str] if isinstance(value, list) else str, name, limits)
    if kind in (Import, Measurement) and isinstance(value, str):
        value = {"target": value}
    if dataclasses.is_dataclass(kind):
        return _section({} if value is None else value, kind, name)
    if get_origin(kind) is list:
        (entry,) = get_args(kind)
        return [coerce(item, entry, name, limits) for item in _entries(value, entry)]
    if get_args(kind)[1:] == (Measurement,) and isinstance(value, dict):
        given = {key: item for key, item in value.items() if item is not None}
        return {key: coerce(item, Measurement, f"{name}.{key}", {}) for key, item in given.items()}
    with about(name):
        if get_origin(kind) is dict:
            if not isinstance(value, dict | None):
                raise InputError(f"must hold keys and values, not {value!r:.60}")
            return _guess_types(value or {})
        return _within(_scalar(value, kind, limits), limits)


def built(value: Any, kind: Any, name: str) -> Any:
    """What `coerce` gave, with its sections as objects that have the defaults of the other keys."""
    if value is None:
        return None
    kind = get_args(kind)[0] if get_origin(kind) is types.UnionType else kind
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        kinds, prefix = get_type_hints(kind), f"{name}." if name else ""
        given = {key: item for key, item in value.items() if item != MISSING}
        return kind(**{key: built(item, kinds[key], prefix + key) for key, item in given.items()})
    if get_origin(kind) is list:
        return [built(item, get_args(kind)[0], f"{name}[{k}]") for k, item in enumerate(value)]
    if get_args(kind)[1:] == (Measurement,):
        return {key: built(item, Measurement, f"{name}.{key}") for key, item in value.items()}
    if get_origin(kind) is not dict:
        return value
    try:  # a user's `args`, of which only plain data can be stored
        return OmegaConf.to_container(OmegaConf.create(value))
    except OmegaConfBaseException as error:
        raise InputError(f"{name}.{error.full_key}: {str(error).splitlines()[0]}") from None


def all_keys(kind: Any = Recipe, prefix: str = "") -> Iterator[str]:
    for name, inner in get_type_hints(kind).items():
        yield prefix + name
        if dataclasses.is_dataclass(inner):
            yield from all_keys(inner, f"{prefix}{name}.")


def scanned_keys(tree: Any, kind: Any = Recipe, prefix: str = "") -> dict[str, list[Any]]:
    """The keys that are given a list of values where they take one."""
    found: dict[str, list[Any]] = {}
    for name, inner in get_type_hints(kind).items() if isinstance(tree, dict) else ():
        value, plain = tree.get(name), (int, float, str, bool)
        inner = get_args(inner)[0] if get_origin(inner) is types.UnionType else inner
        entry = get_args(inner)[0] if get_origin(inner) is list else None
        if dataclasses.is_dataclass(inner):
            found |= scanned_keys(value, inner, f"{prefix}{name}.")
        elif isinstance(value, list) and value:
            lists = entry in plain and all(
                isinstance(item, list) or len(_entries(item, entry)) > 1 for item in value
            )
            found |= {prefix + name: value} if lists or inner in plain else {}
    return found


def _section(value: Any, kind: Any, name: str) -> dict[str, Any]:
    kinds, prefix = get_type_hints(kind), f"{name}." if name else ""
    if not isinstance(value, dict):
        raise InputError(f"{name}: must hold keys such as {next(iter(kinds))}, not {value!r:.60}")
    limits = {field.name: field.metadata for field in dataclasses.fields(kind)}
    for unknown in (key for key in value if key not in kinds):
        elsewhere = [key for key in all_keys() if key.endswith(f".{unknown}") or key == unknown]
        hint = f"; did you mean {' or '.join(elsewhere)}?" if elsewhere else ""
        hint = hint or suggestion(unknown, kinds).replace("mean ", f"mean {prefix}")
        raise InputError(f"unknown key {prefix + unknown!r:.80}{hint}")
    return {key: coerce(item, kinds[key], prefix + key, limits[key]) for key, item in value.items()}


def _entries(value: Any, kind: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    if not isinstance(value, str) or kind not in (int, float, str):
        return [] if value is None else [value]
    text = value.strip().strip("()[]")
    if kind is int and re.search(r"\^|\*\*|[²³⁴]", text):
        return _with_powers(text)
    separators = _TIMES if kind is int else r"[\s,;]+"
    return [part for part in re.split(separators, text) if part]


def _with_powers(text: str) -> list[str]:
    """Extents such as 16^4. In 8^3x4 and in 4x8^3 the odd one out is time, so it comes first."""
    plain = re.sub(r"\s*(\^|\*\*)\s*", "^", text).translate(_SUPERSCRIPTS)
    matches = [re.fullmatch(r"(\d+)(?:\^(\d))?", part) for part in re.split(_TIMES, plain) if part]
    if not all(matches):
        return [text]
    groups = [[found[1]] * int(found[2] or 1) for found in matches if found]
    groups = groups[::-1] if [len(group) for group in groups] == [3, 1] else groups
    return [extent for group in groups for extent in group]


def _scalar(value: Any, kind: type, limits: Mapping[str, Any]) -> Any:
    if value is None and limits.get("blank"):
        return ""
    if value is None and "none" in limits.get("choices", ()):
        return "none"
    if value is None or isinstance(value, list | dict):
        raise InputError(
            "needs a value" if value is None else f"needs one value, not {value!r:.60}"
        )
    text = str(value).strip()
    if kind is str:
        return text.lower() if "choices" in limits else text
    if kind is bool:
        if text.lower() not in _BOOLEANS:
            raise InputError(f"must be true or false, not {text!r:.60}")
        return _BOOLEANS[text.lower()]
    if limits.get("clock") and (clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text)):
        days, hours, minutes, seconds = (float(part or 0) for part in clock.groups())
        text = repr(((days * 24 + hours) * 60 + minutes) * 60 + seconds)
    digits = re.sub(r"(?<=\d)_(?=\d)", "", text)
    found = number(digits)
    if found is None or not math.isfinite(found):
        hint = ", whose comma is ambiguous: use a decimal point and no thousands marks" * (
            "," in text
        )
        raise InputError(f"must be a finite number, not {text!r:.60}{hint}")
    if kind is float:
        return found
    if not found.is_integer() or abs(found) > 2**64:
        raise InputError(f"must be a whole number below 2^64, not {text!r:.60}")
    return int(Decimal(digits)) if digits.isdecimal() else int(found)


def _within(value: Any, limits: Mapping[str, Any]) -> Any:
    if "choices" in limits and value not in limits["choices"]:
        raise InputError(f"cannot be {value!r:.60}{suggestion(value, limits['choices'])}")
    for name, (holds, words) in _LIMITS.items():
        if name in limits and not holds(value, limits[name]):
            raise InputError(f"must be {words} {limits[name]:g}, not {value}")
    return value


def _guess_types(value: Any) -> Any:
    """For the arguments of a user's own class, which have no schema."""
    if isinstance(value, dict):
        return {key: _guess_types(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_guess_types(item) for item in value]
    if isinstance(value, Quoted) or not isinstance(value, str):
        return str(value) if isinstance(value, str) else value
    if re.fullmatch(r"[-+]?\d{1,30}", value):
        return int(value)
    found = number(value)
    return {"true": True, "false": False}.get(value.lower(), value) if found is None else found

"""YAML as plain trees of text. The schema decides what is a number, so `1e5` and `007` are safe."""

import re
from typing import Any

import yaml

from torchlat._errors import InputError

LARGEST_FILE = 1 << 16
DEEPEST_NESTING = 8
MOST_VALUES = 4096
_NULLS = ("", "~", "null", "none")


class Quoted(str):
    """Text that its author marked as such."""


def parse_document(text: str) -> dict[str, Any]:
    text = re.sub(r"(?m)^```\w*[ \t]*$", "", text)  # the fences of a block copied from Markdown
    lines = [_with_colon(line.expandtabs(2)) for line in text.split("\n")]
    first = next((i for i, line in enumerate(lines) if line.strip()[:1] not in ("", "#")), 0)
    if re.fullmatch(r"\w[^:=]* [^:=]*[^\W\d]\W*", lines[first]) and "_" not in lines[first]:
        lines[first] = ""  # a title
    tree = parse("\n".join(lines))
    if not isinstance(tree, dict):
        raise InputError("a recipe must be lines of `key: value`")
    return tree


def parse(text: str) -> Any:
    try:
        _check_size(text)
        node = yaml.compose(text, yaml.BaseLoader)
        return None if node is None else _tree(node, [MOST_VALUES], 0)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        raise InputError(f"line {line}: {error.problem}") from None
    except yaml.YAMLError as error:
        raise InputError(str(error).splitlines()[0]) from None


def _with_colon(line: str) -> str:
    """Accept `key = value` and `key:value`, no-break spaces and typographic signs."""
    line = line.translate(str.maketrans("\xa0\u2212\u201c\u201d\u2018\u2019", " -\"\"''"))
    return re.sub(r"^(\s*[A-Za-z_][\w.]*)\s*(=|:(?=\S))", r"\1: ", line)


def _check_size(text: str) -> None:
    depth = 0
    for event in yaml.parse(text, yaml.BaseLoader):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > DEEPEST_NESTING:
            raise InputError(f"nested deeper than the limit of {DEEPEST_NESTING} levels")


def _tree(node: yaml.Node, allowance: list[int], depth: int) -> Any:
    allowance[0] -= 1  # counted as they are expanded, since aliases multiply
    if allowance[0] < 0 or depth > DEEPEST_NESTING:
        raise InputError(f"beyond the limit of {MOST_VALUES} values in {DEEPEST_NESTING} levels")
    if isinstance(node, yaml.SequenceNode):
        return [_tree(item, allowance, depth + 1) for item in node.value]
    if isinstance(node, yaml.ScalarNode):
        if "\N{REPLACEMENT CHARACTER}" in node.value:
            raise InputError(f"line {node.start_mark.line + 1}: not UTF-8; save the file as UTF-8")
        if node.style:
            return Quoted(node.value)
        return None if node.value.lower() in _NULLS else node.value
    tree = {}
    for name, value in node.value:
        if not isinstance(name, yaml.ScalarNode) or name.value in tree:
            cause = f"{name.value} is given twice" if isinstance(name.value, str) else "bad key"
            raise InputError(f"line {name.start_mark.line + 1}: {cause}")
        tree[name.value] = _tree(value, allowance, depth + 1)
    return tree

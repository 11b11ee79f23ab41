"""The recipes and biases that come with torchlat."""

from pathlib import Path

_PACKAGE = Path(__file__).parent
# A wheel carries the recipes inside the package. In a checkout they lie beside it.
SHIPPED = _PACKAGE / "_recipes" if (_PACKAGE / "_recipes").is_dir() else _PACKAGE.parent / "recipes"


def shipped_recipes() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.yaml"))


def shipped_biases() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("biases/*.json"))


def shipped_bias(name: str) -> Path | None:
    return SHIPPED / "biases" / f"{name}.json" if name in shipped_biases() else None

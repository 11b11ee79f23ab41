"""Learning a bias by driving samplers. Nothing here knows a recipe, a rank or a file."""

from typing import TYPE_CHECKING, Any

from torchlat.building._start import build_bias

if TYPE_CHECKING:
    from torchlat.building._learned import LearnedCharge

__all__ = ["LearnedCharge", "build_bias"]


def __getattr__(name: str) -> Any:
    if name != "LearnedCharge":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from torchlat.building._learned import LearnedCharge  # Lightning is slow to import

    return LearnedCharge

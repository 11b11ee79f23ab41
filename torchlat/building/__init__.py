"""Learning a bias by driving samplers. Nothing here knows a recipe, a rank or a file."""

from torchlat.building._start import build_bias

__all__ = ["build_bias"]

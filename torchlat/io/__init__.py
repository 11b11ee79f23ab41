"""Gauge and bias files, ours and those of other codes."""

from torchlat.io._bias import load_bias, save_bias
from torchlat.io._gauge import load, save

__all__ = ["load", "load_bias", "save", "save_bias"]

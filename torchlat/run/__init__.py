"""Recipes, the Fabric loop, and what a run leaves behind."""

from torchlat.run._callbacks import Callback
from torchlat.run._dataset import FieldDataset
from torchlat.run._report import write_report
from torchlat.run._results import Run, load_run
from torchlat.run._session import resume, run_recipe

__all__ = ["Callback", "FieldDataset", "Run", "load_run", "resume", "run_recipe", "write_report"]

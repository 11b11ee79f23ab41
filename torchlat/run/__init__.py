"""Phases, the Fabric loop, ranks, checkpoints and the run directory."""

from torchlat.report._results import Run
from torchlat.report._table import Table
from torchlat.run._analysis import analyze
from torchlat.run._callbacks import Callback
from torchlat.run._dataset import FieldDataset
from torchlat.run._results import load_run, write_report
from torchlat.run._session import resume, run_recipe, run_scan

__all__ = [
    "Callback",
    "FieldDataset",
    "Run",
    "Table",
    "analyze",
    "load_run",
    "resume",
    "run_recipe",
    "run_scan",
    "write_report",
]

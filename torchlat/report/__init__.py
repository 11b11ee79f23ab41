"""From a run's numbers to its summary, figures, page, TensorBoard and terminal."""

from torchlat.report._display import with_error
from torchlat.report._page import samples_per_hour

__all__ = ["samples_per_hour", "with_error"]

"""What the lowest layers need from the highest. The package fills it in when it is imported."""

from collections.abc import Callable

load_kernel_checks: Callable[[], None]

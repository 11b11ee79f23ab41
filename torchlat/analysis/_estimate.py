"""A number with its error, and with every reason to doubt that error."""

import math
from dataclasses import dataclass, replace

# From the gravest. An estimate with several problems names the first.
_PROBLEMS = (
    *("not finite", "frozen", "replicas disagree", "uneven weights", "too short"),
    *("remembers its start", "feels the boundary", "sectors not sampled", "measurements failed"),
)


@dataclass(frozen=True)
class Estimate:
    """A mean with its error, and tau_int in units of measurements (1/2 if uncorrelated).

    `problem` is None, or why the errors cannot be trusted: "frozen" (no replica ever changes, so
    `tau_int` is the length of the run, as a lower bound, and the errors are NaN), "too short",
    "remembers its start", "replicas disagree" or "uneven weights". `more_steps` is then about how
    many more measurements each replica needs, or None if that cannot be told.
    """

    mean: float
    error: float
    tau_int: float
    tau_int_error: float
    window: int = 0
    problem: str | None = None
    more_steps: int | None = None

    @property
    def reliable(self) -> bool:
        return self.problem is None

    @property
    def frozen(self) -> bool:
        return self.problem == "frozen"


def frozen_estimate(mean: float, length: int) -> Estimate:
    return Estimate(mean, math.nan, float(length), math.nan, problem="frozen")


def doubted(found: Estimate, problem: str | None, more_steps: float | None = None) -> Estimate:
    """The estimate with one more problem, which that many more steps should cure."""
    if problem is None:
        return found
    gravest = min(filter(None, (found.problem, problem)), key=_PROBLEMS.index)
    needs = [math.ceil(steps) for steps in (found.more_steps, more_steps) if steps is not None]
    return replace(found, problem=gravest, more_steps=max(needs, default=None))


def derived_from(found: Estimate, *inputs: Estimate) -> Estimate:
    """What is computed from doubtful numbers is doubtful too."""
    for given in inputs:
        found = doubted(found, given.problem, given.more_steps)
    return found

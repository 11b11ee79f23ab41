"""Where a run goes on from, and what may not change when it does."""

import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torchlat._errors import InputError
from torchlat.io._checkpoint import newest_first, verify
from torchlat.io._tensors import DamagedCheckpoint
from torchlat.recipe._reading import from_tree
from torchlat.recipe._schema import OPERATIONAL, Recipe
from torchlat.run._checkpoints import discard
from torchlat.run._directory import RunDirectory
from torchlat.run._measurements import first_damaged_step, stored_steps


def usable_checkpoint(directory: RunDirectory, recipe: Recipe) -> Path | None:
    """The newest checkpoint that is whole, once those after it are out of the way."""
    damage = []
    for checkpoint in newest_first(directory.checkpoints):
        try:
            state = verify(checkpoint)
            measured = state["step"] if state["phase"] == "measure" else 0
            if measured and stored_steps(directory.measurements) < measured:
                raise DamagedCheckpoint(f"{directory.measurements} lacks steps of {checkpoint}")
            if step := first_damaged_step(directory.measurements, measured):
                raise DamagedCheckpoint(f"{directory.measurements} is damaged at step {step}")
        except DamagedCheckpoint as error:
            damage.append(str(error))
            continue
        refuse_changes(asdict(from_tree(state["recipe"])), recipe)
        if recipe.steps < measured:
            raise InputError(f"steps: is the total, and {measured} steps are done already")
        for problem in damage:
            print(f"torchlat: warning: {problem}; going back to {checkpoint}", file=sys.stderr)
        for later in directory.checkpoints.iterdir():
            if later.name.isdecimal() and int(later.name) > int(checkpoint.name):
                discard(later)
        return checkpoint
    if damage or stored_steps(directory.measurements):
        causes = "; ".join(dict.fromkeys(damage)) or "there is none"
        raise InputError(f"no checkpoint of {directory.path} can be used: {causes}")
    return None


def refuse_changes(stored: dict[str, Any], recipe: Recipe) -> None:
    for name, old, new in _differences(stored, asdict(recipe)):
        raise InputError(f"{name}: cannot change from {old} to {new} on resuming; start a new run")


def _differences(old: Any, new: Any, name: str = "") -> Iterator[tuple[str, Any, Any]]:
    if name in OPERATIONAL:
        return
    if isinstance(old, dict) and isinstance(new, dict) and not name.endswith("args"):
        for key, value in new.items():
            yield from _differences(old.get(key), value, f"{name}.{key}".lstrip("."))
    elif old != new:
        yield name, old, new

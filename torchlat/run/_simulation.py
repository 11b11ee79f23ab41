"""The state that the phases of a run share. There is no I/O here."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchlat.bias._stored import StoredBias, from_plain_data, to_plain_data
from torchlat.building._build import Build, Fields
from torchlat.lattice._random import RandomStream
from torchlat.recipe._parts import Parts
from torchlat.recipe._schema import Recipe
from torchlat.run._ranks import Ranks
from torchlat.samplers._state import State


class Simulation:
    """What callbacks see of a run.

    `recipe`, `phase`, `step` (the steps done in that phase) and `planned` say where it is. `states`
    are this rank's streams with the measured one first, `replicas` their numbers, and `row` the
    last measurements of all replicas. `parts`, `settings`, `ranks`, `random`, `labels` and the
    entries about the build are for the phases, and may change.
    """

    def __init__(self, parts: Parts, ranks: Ranks, start: Tensor | None) -> None:
        self.parts, self.ranks, self.recipe = parts, ranks, parts.recipe
        self.settings = parts.first_settings()
        self.replicas: Sequence[int] = self.own_replicas(self.recipe, ranks)
        self.random = RandomStream(self.recipe.seed, self.replicas, device=ranks.device)
        has_prior = self.recipe.algorithm == "paths" and self.recipe.path.use != "proposal"
        self.states = [State(parts.start(start, self.random))]
        self.states *= len(self.recipe.suffixes) + has_prior
        # Which of the fields that the streams began with each stream now holds.
        labels = torch.arange(len(self.states), device=ranks.device)
        self.labels = labels.repeat(len(self.replicas), 1)
        self.phase, self.step, self.row = "", 0, dict[str, Tensor]()
        self.planned: int | None = None
        self.seconds, self.warnings = dict[str, float](), list[str]()
        self._core_seconds = dict[str, float]()
        self.build: Build | None = None
        self.build_record: dict[str, Any] | None = None
        self.build_errors: list[list[float]] = []
        self.built_bias: StoredBias | None = None

    @staticmethod
    def own_replicas(recipe: Recipe, ranks: Ranks) -> range:
        return ranks.share(recipe.replicas)

    @property
    def bias(self) -> Any:
        """The potential of the biased stream, or of the walkers while they build it, or None."""
        return self.build.bias if self.build else self.settings.bias

    @property
    def measured(self) -> int:
        return self.step if self.phase == "measure" else 0

    @property
    def finished(self) -> bool:
        return self.phase == "measure" and self.step >= self.recipe.steps

    def status(self) -> dict[str, Any]:
        build, has_width = self.build_record, self.recipe.theory.link_update == "metropolis"
        if self.build and (progress := self.build.progress()):
            build = {"converged": self.build.converged} | progress
        return {
            "phase": self.phase,
            "seconds": self.seconds,
            "core_seconds": self._core_seconds,
            "build": build,
            "hmc_steps": self.settings.hmc_steps,
            "bubbles": self.settings.bubbles,
            "build_errors": self.build_errors,
            "couplings": self.settings.couplings,
            "metropolis_width": self.settings.width if has_width else None,
            "warnings": self.warnings,
        }

    @property
    def _share_of_work(self) -> float:
        return len(self.replicas) / (self.recipe.replicas * self.ranks.slabs)

    def _count_step(self, seconds: float, processor_seconds: float) -> None:
        """Other ranks are taken to need as long for a replica. A GPU counts as one busy core."""
        own = processor_seconds if self.ranks.device.type == "cpu" else seconds
        spent = own / self._share_of_work
        self._core_seconds[self.phase] = self._core_seconds.get(self.phase, 0.0) + spent
        self.seconds[self.phase] += seconds
        self.step += 1

    def gather(self, values: Tensor) -> Tensor:
        return self.ranks.gather(values, self.recipe.replicas)

    def fields(self) -> dict[str, Tensor]:
        """What this rank alone holds, by replica, so that other ranks can take it over."""
        fields = self.build.fields() if self.build else {}
        for row, replica in enumerate(self.replicas):
            fields[f"labels/{replica}"] = self.labels[row]
            fields |= {f"stream{k}/{replica}": s.links[row] for k, s in enumerate(self.states)}
        return fields

    def state_dict(self) -> dict[str, Any]:
        """What all ranks hold alike."""
        biases = {"bias": self.settings.bias, "estimate": self.built_bias}
        return self.status() | {
            "step": self.step,
            "position": self.random.position,
            "build": self.build_record,
            "metropolis_width": self.settings.width,
            "building": self.build and self.build.state_dict(),
            **to_plain_data(biases),
        }

    def load_state_dict(self, state: dict[str, Any], fields: Fields) -> None:
        settings, device = self.settings, self.ranks.device
        self.step, self.build_record = state["step"], state["build"]
        self.build_errors = state.get("build_errors", [])
        self.seconds, self.warnings = self.seconds | state["seconds"], state["warnings"]
        # Some checkpoints have only the time on the clock, so today's cores stand in for theirs.
        cores = self.ranks.size * (torch.get_num_threads() if device.type == "cpu" else 1)
        on_the_clock = {phase: cores * time for phase, time in state["seconds"].items()}
        self._core_seconds = state.get("core_seconds", on_the_clock)
        self.random.position = state["position"]
        settings.width, settings.hmc_steps = state["metropolis_width"], state["hmc_steps"]
        settings.bubbles, settings.couplings = state.get("bubbles"), state.get("couplings")
        biases = from_plain_data(state, device)
        settings.bias, self.built_bias = biases.get("bias", settings.bias), biases.get("estimate")
        # Some checkpoints hold walkers that have yet to take a step, and those start afresh.
        if state["building"] and state["phase"] != "thermalise":
            self.build = self.parts.start_build(self.ranks, settings)
            self.build.load_state_dict(state["building"], fields)
        self._load_fields(fields)

    def _load_fields(self, fields: Fields) -> None:
        def stacked(name: str) -> Tensor:
            return torch.stack([fields(f"{name}/{n}") for n in self.replicas]).to(self.ranks.device)

        self.states = [State(stacked(f"stream{k}")) for k in range(len(self.states))]
        self.labels = stacked("labels")

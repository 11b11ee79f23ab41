"""The walkers that build a local bias: on a lattice cut to `build.extent`, then on the run's."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchlat.bias._local import LocalBias
from torchlat.bias._lumps import LumpBuilder
from torchlat.lattice._random import RandomStream
from torchlat.lattice._starts import instanton
from torchlat.run._inputs import built_for
from torchlat.run._ranks import Ranks
from torchlat.run._streams import DTYPES, Streams
from torchlat.samplers._heatbath import HeatBath
from torchlat.samplers._local import LocalUpdates
from torchlat.samplers._state import State

_ORDINARY_SAMPLES = 8


class LocalBuilding:
    """Walkers settle without a bias, and then learn one. It has the methods of `Building`."""

    def __init__(self, streams: Streams, ranks: Ranks) -> None:
        self.streams, self.ranks, recipe = streams, ranks, streams.recipe
        self.keys, self.numbers = recipe.build, ranks.share(recipe.build.walkers)
        self.random = RandomStream(recipe.seed, self.numbers, device=ranks.device, label="walkers")
        small = [min(n, self.keys.extent or n) for n in recipe.lattice]
        # The walkers of each lattice that is still to come, beginning with the one in use.
        lattices = [small] if small == recipe.lattice else [small, recipe.lattice]
        self.stages = [self._start(lattice) for lattice in lattices]
        scales = (recipe.cv.local_steps, recipe.cv.rho, recipe.local.blocks)
        self.builder = LumpBuilder(*scales, math.prod(small), built_for(recipe), ranks.device)

    @property
    def converged(self) -> bool:
        return len(self.stages) == 1 and self.builder.error < self.keys.tolerance

    @property
    def bias(self) -> LocalBias:
        return self.builder.bias

    def progress(self) -> dict[str, Any]:
        return {"heights": self.builder.heights, "crossings": self.builder.crossings}

    def walkers(self) -> tuple[LocalBias, list[tuple[State, RandomStream]]]:
        return self.bias, [(self.stages[0], self.random)]

    def settle(self, steps_left: int) -> None:
        """One step with no bias. The last few measure how dense the ordinary lumps are."""
        sampler = HeatBath(self.streams.action, 1, 0, 2)
        self.stages = [sampler.step(state, self.random)[0] for state in self.stages]
        if steps_left <= _ORDINARY_SAMPLES:
            self.builder.observe(self._site_histograms())
        if steps_left == 1:
            self.builder.end_round()

    def step(self) -> None:
        builder, keys = self.builder, self.keys
        sampler = LocalUpdates(self.streams.action, self.bias, self.streams.recipe.local.blocks)
        self.stages[0], info = sampler.step(self.stages[0], self.random)
        builder.observe(self._site_histograms(), self.ranks.gather(info["marks"], keys.walkers))
        if builder.steps % keys.round == 0:
            builder.end_round()
            ready = builder.error < keys.tolerance or builder.steps >= keys.budget / 2
            if ready and len(self.stages) > 1:
                del self.stages[0]
                builder.move_to(math.prod(self.streams.recipe.lattice))

    def result(self) -> tuple[LocalBias, LocalBias]:
        """The bias to run with, and the ln n that it comes from."""
        return self.bias, self.builder.estimate

    def fields(self) -> dict[str, Tensor]:
        return {
            f"walker{len(self.stages) - stage}/{number}": links
            for stage, state in enumerate(self.stages)
            for number, links in zip(self.numbers, state.links, strict=True)
        }

    def state_dict(self) -> dict[str, Any]:
        place = {"position": self.random.position, "stages": len(self.stages)}
        return place | {"builder": self.builder.state_dict()}

    def load_state_dict(self, state: dict[str, Any], fields: Callable[[str], Tensor]) -> None:
        self.random.position = state["position"]
        self.builder.load_state_dict(state["builder"])
        self.stages = [
            State(
                torch.stack([fields(f"walker{k}/{n}") for n in self.numbers]).to(self.ranks.device)
            )
            for k in range(state["stages"], 0, -1)
        ]

    def _start(self, lattice: Sequence[int]) -> State:
        """Every other walker has a charge, since the largest instantons are slow to come by."""
        links = instanton(lattice, [n % 2 for n in self.numbers], device=self.ranks.device)
        return State(links.to(DTYPES[self.streams.recipe.precision]))

    def _site_histograms(self) -> Tensor:
        histograms = self.builder.site_histograms(self.stages[0]._cached(self.bias._cv))
        return self.ranks.gather(histograms, self.keys.walkers)

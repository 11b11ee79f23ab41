"""Fields under the heat bath, which measure a sector's peak far more cheaply than HMC does."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torchlat.lattice._random import RandomStream
from torchlat.lattice._starts import instanton
from torchlat.run._ranks import Ranks
from torchlat.run._streams import DTYPES, Streams
from torchlat.samplers._state import State


class Probe:
    """One field that starts in a given sector. Every rank follows it, and the first stores it."""

    def __init__(self, streams: Streams, ranks: Ranks, lattice: Sequence[int], charge: int) -> None:
        self.streams, self.ranks, self.name = streams, ranks, f"probe/{charge}"
        links = instanton(lattice, [charge], device=ranks.device)
        self.state = State(links.to(DTYPES[streams.recipe.precision]))
        self.random = RandomStream(streams.recipe.seed, 1, device=ranks.device, label=self.name)
        self.cvs: list[float] = []

    def update(self) -> None:
        self.state = self.streams.thermaliser().step(self.state, self.random)[0]

    def measure(self) -> float:
        """The CV after another update: that of the first rank, should their rounding differ."""
        self.update()
        cvs = self.ranks.gather(self.state.value(self.streams.cv), self.ranks.size)
        self.cvs.append(float(cvs[0]))
        return self.cvs[-1]

    def fields(self) -> dict[str, Tensor]:
        return {self.name: self.state.links} if self.ranks.rank == 0 else {}

    def state_dict(self) -> dict[str, Any]:
        return {"position": self.random.position, "cvs": self.cvs}

    def load_state_dict(self, state: dict[str, Any], fields: Callable[[str], Tensor]) -> None:
        self.random.position, self.cvs = state["position"], state["cvs"]
        self.state = State(fields(self.name).clone().to(self.ranks.device))

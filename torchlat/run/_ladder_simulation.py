"""A run that tempers on a defect. Its ranks share out all fields of all ladders."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchlat._errors import InputError
from torchlat.building._build import Fields
from torchlat.recipe._schema import Recipe
from torchlat.run._ranks import Ranks
from torchlat.run._simulation import Simulation
from torchlat.samplers._ladder import Ladder
from torchlat.samplers._state import State


class LadderSimulation(Simulation):
    """Until there is a `ladder`, a rank updates each replica of which it will hold some fields.

    From then on, `states` and `replicas` are the periodic fields that happen to be on this rank,
    which may be none. A checkpoint names each field by its rung, as it does the streams of any run.
    """

    ladder: Ladder | None = None

    @staticmethod
    def own_replicas(recipe: Recipe, ranks: Ranks) -> range:
        end = -(-(ranks.rank + 1) * recipe.replicas // ranks.size)
        return range(ranks.share(recipe.replicas).start, end)

    def gather(self, values: Tensor) -> Tensor:
        return super().gather(values[: len(self.ranks.share(self.recipe.replicas))])

    def gather_fields(self, values: Tensor) -> Tensor:
        """The values of all fields, from those of the fields that are here."""
        return self.ranks.gather(values, self.recipe.replicas * self._rungs)

    def climb(self, couplings: list[float]) -> None:
        """Put each replica's field on all rungs."""
        self.settings.couplings = couplings
        rungs = np.tile(np.arange(self._rungs), (len(self._covered), 1))
        links = self.states[0].links[[field // self._rungs for field in self._own_fields()]]
        self._set_up(links, rungs, (rungs == 0) * 1)

    def hold(self, ladder: Ladder) -> None:
        replicas = ladder._places()[0][ladder._own(ladder.rungs) == 0]
        self.ladder, self.states = ladder, [State(ladder.physical)]
        self.replicas = [self._covered[number] for number in replicas]
        self.labels = torch.from_numpy(ladder.rungs.argsort(1))

    def fields(self) -> dict[str, Tensor]:
        if (ladder := self.ladder) is None:
            return super().fields()
        places = zip(ladder._own(ladder.rungs), ladder._places()[0], ladder.links, strict=True)
        fields = {f"stream{rung}/{self._covered[row]}": links for rung, row, links in places}
        for row, replica in enumerate(self._covered):
            fields[f"labels/{replica}"] = self.labels[row]
            fields[f"headings/{replica}"] = torch.from_numpy(ladder._headings[row])
        return fields

    def _load_fields(self, fields: Fields) -> None:
        if self.settings.couplings is None:
            return super()._load_fields(fields)
        labels, headings = (
            np.stack([fields(f"{name}/{n}").numpy() for n in self._covered])
            for name in ("labels", "headings")
        )
        rungs = labels.argsort(1)
        links = [
            fields(f"stream{rungs.flat[field]}/{self._covered[field // self._rungs]}")
            for field in self._own_fields()
        ]
        self._set_up(torch.stack(links).to(self.ranks.device), rungs, headings)

    @property
    def _share_of_work(self) -> float:
        if self.ladder is None:
            return super()._share_of_work
        return len(self.ladder.links) / (self.recipe.replicas * self._rungs)

    @property
    def _covered(self) -> range:
        return self.own_replicas(self.recipe, self.ranks)

    @property
    def _rungs(self) -> int:
        return len(self.settings.couplings or ())

    def _own_fields(self) -> range:
        """Their numbers among those of the replicas that this rank covers."""
        count, skipped = self.recipe.replicas * self._rungs, self._covered.start * self._rungs
        if count < self.ranks.size:
            raise InputError(f"ranks: the ladders have {count} fields; resume with no more ranks")
        share = self.ranks.share(count)
        return range(share.start - skipped, share.stop - skipped)

    def _set_up(self, links: Tensor, rungs: NDArray[np.int64], headings: NDArray[np.int64]) -> None:
        covered = slice(self._covered.start * self._rungs, self._covered.stop * self._rungs)
        first = self._own_fields().start
        self.hold(Ladder(links, rungs, headings, first, lambda x: self.gather_fields(x)[covered]))

"""The walkers that build a local bias: on a lattice cut to `extent`, then on the whole one."""

import math
from typing import Any

import torch
from torch import Tensor

from torchlat.analysis._sectors import SectorTally
from torchlat.bias._local import LocalBias
from torchlat.bias._term import SmearedCharge
from torchlat.building._build import Build, Fields, Plan, Team
from torchlat.building._lumps import FEWEST_CROSSINGS, MARKS_PER_SAMPLE, LumpBuilder
from torchlat.gauge._action import standard_part
from torchlat.lattice._geometry import has_short_time
from torchlat.lattice._random import RandomStream
from torchlat.samplers._heatbath import HeatBath
from torchlat.samplers._local import LocalUpdates
from torchlat.samplers._state import Info, State

DEFAULTS = {"walkers": 2, "extent": 16, "round": 4, "budget": 400, "tolerance": 0.4}
_ORDINARY_SAMPLES = 8
_FEWEST_CHANGES = 4  # lumps are commoner in fields with a charge, so the sectors must mix


class LocalBuild(Build):
    bias: LocalBias

    def __init__(self, plan: Plan, team: Team) -> None:
        super().__init__(plan, team)
        self.numbers, small = team.share(plan.walkers), plan.cut_lattice
        self.random = plan.random(self.numbers)
        self.heat_bath = HeatBath(standard_part(plan.action), 1, 0, 2)
        # The walkers of each lattice that is still to come, beginning with the one in use.
        # Every other one has a charge, since the largest instantons are slow to come by.
        lattices = [small] if small == plan.lattice else [small, plan.lattice]
        self.stages = [plan.start(lattice, [n % 2 for n in self.numbers]) for lattice in lattices]
        scales = (plan.local_steps, plan.rho, plan.blocks)
        self.builder = LumpBuilder(
            *scales, math.prod(small), plan.built_for, plan.device, plan.theory.colours
        )
        self.charge = SmearedCharge(plan.rho, max(*plan.local_steps, 8))
        self.sectors = SectorTally(plan.walkers)
        self._follow_builder()

    def unmet_conditions(self) -> list[str]:
        unmet, changes = super().unmet_conditions(), self.sectors.changes
        if len(self.stages) > 1:
            unmet.append("its walkers have not yet moved from the small lattice to the run's")
        if changes < _FEWEST_CHANGES:
            unmet.append(
                f"its walkers changed sector {changes} times of the {_FEWEST_CHANGES} needed"
            )
        return unmet

    def progress(self) -> dict[str, Any]:
        names = ("steps", "error", "heights", "crossings")
        found = {name: getattr(self.builder, name) for name in names}
        return found | {"sector_changes": self.sectors.changes}

    def walkers(self) -> tuple[LocalBias, list[tuple[State, RandomStream]]]:
        return self.bias, [(self.stages[0], self.random)]

    def settle(self, steps_left: int) -> None:
        """The last few steps measure how dense the ordinary lumps are."""
        self.stages = [self.heat_bath.step(state, self.random)[0] for state in self.stages]
        if steps_left <= _ORDINARY_SAMPLES:
            self.builder.observe(self._site_histograms())
        if steps_left == 1:
            self.builder.end_round()
            self._follow_builder()

    def step(self) -> None:
        builder, plan = self.builder, self.plan
        self.stages[0], info = self.sampler.step(self.stages[0], self.random)
        if not plan.by_sweeps:
            info = self._marks_of(self.stages[0])
        builder.observe(self._site_histograms(), self.team.gather(info["marks"], plan.walkers))
        # Above T_c any charge is so rare that it always has the mark.
        self._count_changes((info["marked"] == 0) | has_short_time(plan.lattice))
        if builder.steps % plan.round == 0:
            builder.end_round()
            ready = builder.error < plan.tolerance or builder.steps >= plan.budget / 2
            if ready and len(self.stages) > 1:
                del self.stages[0]
                builder.move_to(math.prod(plan.lattice))
                self.sectors = SectorTally(plan.walkers)
            self._follow_builder()

    def result(self) -> tuple[LocalBias, LocalBias]:
        return self.bias, self.builder.estimate

    def fields(self) -> dict[str, Tensor]:
        return {
            f"walker{len(self.stages) - stage}/{number}": links
            for stage, state in enumerate(self.stages)
            for number, links in zip(self.numbers, state.links, strict=True)
        }

    def state_dict(self) -> dict[str, Any]:
        place = {"position": self.random.position, "stages": len(self.stages)}
        sectors = {"changes": self.sectors.changes, "sectors": self.sectors.last.tolist()}
        return place | sectors | {"builder": self.builder.state_dict()}

    def load_state_dict(self, state: dict[str, Any], fields: Fields) -> None:
        self.random.position, device = state["position"], self.plan.device
        self.builder.load_state_dict(state["builder"])
        self.sectors.changes = state.get("changes", 0)
        self.sectors.last[:] = state.get("sectors", math.nan)
        self._follow_builder()
        self.stages = [
            State(torch.stack([fields(f"walker{k}/{n}") for n in self.numbers]).to(device))
            for k in range(state["stages"], 0, -1)
        ]

    def _why_no_error(self) -> str:
        crossings, steps = min(zip(self.builder.crossings, self.plan.local_steps, strict=True))
        if crossings >= FEWEST_CROSSINGS:
            return "its error needs a few more rounds"
        return (
            f"its walkers crossed the range at {steps} stout steps {crossings} times "
            f"of the {FEWEST_CROSSINGS} needed"
        )

    def _count_changes(self, counted: Tensor) -> None:
        charges = torch.full_like(counted, math.nan, dtype=torch.float64)
        if counted.any():
            charges[counted] = self.charge(self.stages[0].links[counted])
        self.sectors.add(self.team.gather(charges[:, None], self.plan.walkers).cpu().numpy(), None)

    def _follow_builder(self) -> None:
        self.bias = self.builder.bias
        plan, by_sweeps = self.plan, self.plan.by_sweeps
        self.sampler = (
            LocalUpdates(plan.action, self.bias, plan.blocks)
            if by_sweeps
            else plan.sampler(self.bias)
        )

    def _marks_of(self, state: State) -> Info:
        """Marks drawn by their chances in these fields, as `LocalUpdates` records them."""
        cvs = state.value(self.bias.cv)
        logs, count = self.bias.log_weights(cvs).flatten(1), cvs[0, 0].numel()
        sums = torch.cat([logs, torch.zeros_like(logs[:, :1])], 1).softmax(1).cumsum(1)
        sites = torch.searchsorted(sums, self.random.uniform(MARKS_PER_SAMPLE))
        values = cvs.flatten(1).gather(1, sites.clamp(max=logs.shape[1] - 1))
        holds = (sites // count)[..., None] == torch.arange(cvs.shape[1], device=cvs.device)
        return {"marks": values[..., None].where(holds, math.nan), "marked": holds[:, 0].any(1)}

    def _site_histograms(self) -> Tensor:
        histograms = self.builder.site_histograms(self.stages[0].value(self.bias.cv))
        return self.team.gather(histograms, self.plan.walkers)

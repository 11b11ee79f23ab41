"""Hybrid Monte Carlo over any sum of differentiable actions."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.bias._protocol import Bias, in_two_parts
from torchlat.fermions._action import FermionAction, Pseudofermions
from torchlat.gauge._derivative import Functional, components, evaluate
from torchlat.lattice._geometry import per_replica
from torchlat.lattice._random import RandomStream
from torchlat.samplers._dynamics import draw_momenta, kinetic_energy, on_group
from torchlat.samplers._integrators import Level, schedule
from torchlat.samplers._motion import AnyMotion, begin_motion
from torchlat.samplers._state import Info, State, metropolis_test
from torchlat.samplers._terms import Terms, exact_values


@typed
class HMC:
    """Samples exp(-sum of the actions). With a `BiasAction` among them it is MetaD-HMC.

    `actions` is one action or several, integrated together by `steps` steps of `integrator`, or a
    list of `Level`s from the coarsest to the finest. With `force_dtype=torch.complex64` the forces
    alone are computed in single precision, which leaves the algorithm exact.

    The record of a step has `accepted`, `delta_h`, `invalid` (dH was not finite, so the trajectory
    was rejected) and, with a bias, `cv_path`: the CV at each bias force after the start, or the old
    CV in its place after a rejection. For a `FermionAction` each step draws pseudofermions, and
    records `solver_iterations` and `unsolved`: a solve did not converge, so it was rejected.
    """

    def __init__(
        self,
        actions: Functional | Sequence[Functional] | Sequence[Level],
        integrator: str = "omf4",
        steps: int = 5,
        length: float = 1.0,
        *,
        force_dtype: torch.dtype | None = None,
    ) -> None:
        parts: list[Functional | Level] = [actions] if callable(actions) else list(actions)
        terms = [part for part in parts if not isinstance(part, Level)]
        self.levels = [part for part in parts if isinstance(part, Level)]
        if bool(terms) == bool(self.levels):
            raise InputError("HMC needs either actions or levels")
        if not 0 < length < math.inf:
            raise InputError(f"the trajectory length must be positive, got {length}")
        if force_dtype not in (None, torch.complex64):
            raise InputError(f"force_dtype must be None or torch.complex64, not {force_dtype}")
        self.levels = self.levels or [Level(terms, integrator, steps)]
        self.length, self.force_dtype = length, force_dtype

    @property
    def target_terms(self) -> Terms:
        """The actions of all levels."""
        return tuple(action for level in self.levels for action in level.actions)

    @typed
    @torch.no_grad()
    def step(self, state: State, random: RandomStream) -> tuple[State, Info]:
        hmc, quarks = self._with_pseudofermions(state.links, random)
        momenta = draw_momenta(state.links, random)
        before = hmc.energy(state, momenta)
        motion = hmc._begin(state.links, momenta)
        del momenta  # the motion has its own copy
        path = hmc._integrate(motion)
        links, momenta = motion.end()
        del motion
        proposal = State(links)
        delta_h = hmc.energy(proposal, momenta) - before
        accepted = metropolis_test(delta_h, random)
        info = {"accepted": accepted.double(), "delta_h": delta_h}
        info["invalid"] = (~delta_h.isfinite()).double()
        if quarks:
            info["solver_iterations"] = torch.stack([q.iterations for q in quarks]).sum(0)
            info["unsolved"] = torch.stack([q.unsolved for q in quarks]).sum(0).clamp(max=1)
        if path:
            old = {key: state.value(cv) for key, cv in {id(cv): cv for cv, _ in path}.items()}
            cvs = [value.where(per_replica(accepted, value), old[id(cv)]) for cv, value in path]
            info["cv_path"] = torch.stack(cvs, 1)
        return proposal.where(accepted, state), info

    @torch.no_grad()
    def energy(self, state: State, momenta: Tensor) -> Tensor:
        """The Hamiltonian in float64, with the links put back on the group for the action. (B,)"""
        return sum(exact_values(self.target_terms, state), kinetic_energy(momenta))

    @torch.no_grad()
    def trajectory(self, links: Tensor, momenta: Tensor) -> tuple[Tensor, Tensor]:
        """The links and momenta at the end of a trajectory, with no accept step."""
        self._integrate(motion := self._begin(links, momenta))
        return motion.end()

    def _with_pseudofermions(
        self, links: Tensor, random: RandomStream
    ) -> tuple["HMC", list[Pseudofermions]]:
        if not any(isinstance(a, FermionAction) for level in self.levels for a in level.actions):
            return self, []
        quarks, hmc, exact = list[Pseudofermions](), copy.copy(self), on_group(links)

        def drawn(action: Functional) -> Functional:
            if not isinstance(action, FermionAction):
                return action
            quarks.append(action.draw(exact, random))
            return quarks[-1]

        hmc.levels = [replace(level, actions=[*map(drawn, level.actions)]) for level in self.levels]
        return hmc, quarks

    def _begin(self, links: Tensor, momenta: Tensor) -> AnyMotion:
        return begin_motion(links, momenta, self.force_dtype or links.dtype)

    def _integrate(self, motion: AnyMotion) -> list[tuple[Functional, Tensor]]:
        path: list[tuple[Functional, Tensor]] = []
        for number, stage in enumerate(schedule(self.levels, self.length)):
            for depth, size in stage.kicks.items():
                for action in self.levels[depth].actions:
                    if number and in_two_parts(action) and not action.is_local:
                        action = _recording(action, path)
                    motion.kick(action, size)
            if stage.drift:
                motion.drift(stage.drift)
        return path


def _recording(bias: Bias, path: list[tuple[Functional, Tensor]]) -> Functional:
    def action(links: Tensor) -> Tensor:
        cv = components(bias.cv, links).double()
        path.append((bias.cv, cv.detach()))
        return evaluate(bias.potential, cv)

    return action

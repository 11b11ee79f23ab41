"""One step of each algorithm that a recipe can name, and the row of measurements that follows."""

from typing import Protocol

import torch
from torch import Tensor

from torchlat.bias._stored import Grid
from torchlat.gauge._observables import by_component
from torchlat.run._ladder_simulation import LadderSimulation
from torchlat.run._measuring import Measurer
from torchlat.run._simulation import Simulation
from torchlat.samplers._ladder import with_action
from torchlat.samplers._paths import PathUpdates
from torchlat.samplers._state import Chain, Info, combine


class Algorithm(Protocol):
    def step(self, measurer: Measurer | None) -> None:
        """With a `measurer`, it also sets the run's `row`."""


class Streams:
    """One stream, or several that differ by a bias."""

    def __init__(self, run: Simulation) -> None:
        self.run, parts = run, run.parts
        self.tempering = parts.tempering(run.settings)
        biases = parts.stream_biases(run.settings) if run.recipe.parity_flip else []
        self.flips = [parts.parity_flip(bias) for bias in biases]

    def step(self, measurer: Measurer | None) -> None:
        run, parts, keys, bias = (
            self.run,
            self.run.parts,
            self.run.recipe.bias,
            self.run.settings.bias,
        )
        run.states, info = self.tempering.step(run.states, run.random)
        run.labels = run.labels.gather(1, info.origin)
        for k, flip in enumerate(self.flips):
            run.states[k] = flip.step(run.states[k], run.random)[0]
        if measurer:
            row = measurer.row(run.states, info, run.step, bias)
            run.row = _gathered(
                run, row | ({"field": run.labels[:, 0]} if info.swapped.numel() else {})
            )
        if keys.grow and isinstance(bias, Grid):
            path = info.streams[-1].get("cv_path") if keys.along_trajectory else None
            cvs = run.states[-1].value(parts.cv)[:, None] if path is None else path
            parts.growth.deposit(bias, run.gather(cvs))


class Rungs:
    """Tempering on a defect. A field is measured on the rank that holds it."""

    def __init__(self, run: LadderSimulation) -> None:
        self.run, self.tempering = run, run.parts.defect_tempering(run.settings)

    def step(self, measurer: Measurer | None) -> None:
        run, ladder, records = self.run, self.run.ladder, []
        assert ladder is not None
        for _ in range(run.recipe.rounds):
            ladder, info = self.tempering.step(ladder, run.random)
            records.append(by_component(info) | {"swapped": info["swap_rates"].mean(1)})
        run.hold(ladder)
        if measurer is None:
            return
        record = combine(records) | {"field": run.labels[:, 0].to(ladder.links.device)}
        record["round_trips"] = (record["round_trips"] * run.recipe.rounds).round()
        for name in record.keys() & {"invalid", "unsolved"}:  # these are counted over all rungs
            record[name] = record[name] * len(self.tempering.couplings)
        measurer.replicas = run.replicas
        row = measurer.of_fields(run.states[0].links, run.step) if run.replicas else {}
        row = {name: value.double() for name, value in row.items()}
        run.row = run.ranks.merge(run.replicas, row) | _gathered(run, record)


class Paths:
    """The first stream is periodic, and the second, if there is one, has the defect open."""

    def __init__(self, run: Simulation) -> None:
        self.run, self.path = run, run.parts.path(run.settings)
        self.periodic = Chain(*[run.parts.sampler(None, run.settings)] * run.recipe.rounds)
        self.prior = with_action(self.periodic, self.path.prior(run.recipe.lattice))

    def step(self, measurer: Measurer | None) -> None:
        run, states, keys = self.run, self.run.states, self.run.recipe.path
        sampler = self.periodic if keys.use == "proposal" else self.prior
        states[-1], record = sampler.step(states[-1], run.random)
        if keys.use == "proposal":
            states[0], info = PathUpdates(self.path, keys.hold).step(states[0], run.random)
        elif keys.use == "swap":
            periodic = self.periodic.step(states[0], run.random)[0]
            states[0], states[1], info = self.path.swap(periodic, states[1], run.random)
            run.labels = run.labels.flip(1).where(info["swapped"][:, None] > 0, run.labels)
            info["field"] = run.labels[:, 0]
        elif measurer:
            states[0], info = self.path.close(states[1], run.random)
            info["log_weight"] = -info["work"]
        if measurer:
            row = measurer.of_fields(states[0].links, run.step)
            run.row = _gathered(run, row | {n: x for n, x in record.items() if x.ndim == 1} | info)


def algorithm_of(run: Simulation) -> Algorithm:
    if isinstance(run, LadderSimulation):
        return Rungs(run)
    return Paths(run) if run.recipe.algorithm == "paths" else Streams(run)


def _gathered(run: Simulation, row: Info) -> dict[str, Tensor]:
    table = run.gather(torch.stack([value.double() for value in row.values()], 1)).cpu()
    return dict(zip(row, table.unbind(1), strict=True))

"""Updates under a local bias, whose cost does not grow with the lattice."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat._subclasses import inherits
from torchlat.bias._groups import refuse_other_group
from torchlat.bias._local import LocalBias
from torchlat.gauge._action import GaugeAction, is_standard
from torchlat.lattice._boundary import refuse_open
from torchlat.lattice._geometry import check_links, extents
from torchlat.lattice._random import Draw, RandomStream
from torchlat.lattice._split import refuse_split
from torchlat.samplers._patch import ANCHORING, NEAR, Patch, log_sum, most_sweeps
from torchlat.samplers._state import Info, State
from torchlat.samplers._sweeps import Sweep, swept
from torchlat.samplers._terms import Terms

_FREE_SWEEPS = (Sweep.HEAT_BATH, *[Sweep.REFLECTION] * 7)
_SAMPLES_PER_BLOCK = 4
_LONGEST = 8  # times `blocks`; an excursion that has not ended by then is rejected


@typed
@dataclass(frozen=True)
class LocalUpdates:
    """Samples exp(-action - bias) by sweeps of small balls, with no force.

    A step draws the marked site of the bias, or none. With none, the field is physical and gets
    eight whole sweeps. Otherwise it goes on an excursion: the links around the mark get blocks of
    Metropolis moves, judged on a cut-out of the lattice, and one last accept step corrects for the
    cut. An excursion lasts a mean of `blocks`, or a quarter of that if the lump is ordinary.

    The record has `marked`, `accepted` (the share of moves, or 0 if the last accept step failed),
    and `marks` (B, samples, scales): ln p of the marked site along the way, and NaN after the end
    and at the scales that did not hold the mark.
    """

    action: GaugeAction
    bias: LocalBias
    blocks: int = 16

    def __post_init__(self) -> None:
        # An excursion moves the field, and pays for no more than its ball.
        if not is_standard(self.action):
            raise InputError(
                "local updates need a GaugeAction with no `__call__` of a subclass; use HMC for "
                "other actions"
            )
        if not isinstance(self.bias, LocalBias):
            raise InputError(f"local updates need a LocalBias, not a {type(self.bias).__name__}")
        if not inherits(
            self.bias, LocalBias, "__call__", "forward", "cv", "potential", "log_weights"
        ):
            raise InputError(
                f"local updates cannot feel what {type(self.bias).__name__} changes in a "
                "LocalBias; use HMC"
            )
        if self.blocks < 1:
            raise InputError(f"local updates need at least one block, got {self.blocks}")

    @property
    def target_terms(self) -> Terms:
        """The action and the bias."""
        return self.action, self.bias

    @typed
    @torch.no_grad()
    def step(self, state: State, random: RandomStream) -> tuple[State, Info]:
        check_links(state.links, 4)
        refuse_open(state.links, "local updates")
        refuse_split("local updates")
        refuse_other_group(self.bias, state.links)
        seeds = (random.uniform() * 2**52).long().tolist()
        most = max(_LONGEST * self.blocks * most_sweeps(self.bias), len(_FREE_SWEEPS))
        draw, cvs = random._draw(state.links, most), state.value(self.bias.cv)
        links, new_cvs, records = zip(
            *(
                self._update(
                    state.links[row : row + 1],
                    cvs[row : row + 1],
                    Draw(draw.key, draw.number, draw.replicas[row : row + 1]),
                    np.random.default_rng(seed),
                )
                for row, seed in enumerate(seeds)
            ),
            strict=True,
        )
        updated = State(links[0] if len(links) == 1 else torch.cat(links))
        updated._remember(self.bias.cv, torch.cat(new_cvs))
        return updated, {
            name: cvs.new_tensor(np.array([record[name] for record in records]))
            for name in records[0]
        }

    def _update(
        self, links: Tensor, cv: Tensor, draw: Draw, choices: np.random.Generator
    ) -> tuple[Tensor, Tensor, Mapping[str, object]]:
        marks = np.full((_LONGEST * self.blocks * _SAMPLES_PER_BLOCK, cv.shape[1]), math.nan)
        logs = self.bias.log_weights(cv)[0].cpu().numpy()
        mark = _choose(np.append(logs, 0.0), choices)
        if mark == logs.size:
            links = swept(links, self.action, _FREE_SWEEPS, draw)
            return links, self.bias.cv(links), {"marked": 0.0, "accepted": 1.0, "marks": marks}

        # The anchor stays put, while the mark is free to move to the sites near it.
        site = np.array(np.unravel_index(mark, logs.shape)[1:])
        anchor = site - NEAR[:, _choose(ANCHORING, choices)]
        near = (slice(None), *(anchor[:, None] + NEAR) % np.array(extents(links))[:, None])
        patch = Patch(links, anchor.tolist(), self.action, self.bias, self.blocks, draw, choices)
        excess = log_sum(logs[near] + ANCHORING) - patch.log_weight()
        if _go_on_excursion(patch, marks, choices):
            moved = patch.whole_field()
            moved_cv = self.bias.cv(moved)
            logs = self.bias.log_weights(moved_cv)[0].cpu().numpy()
            moved_excess = log_sum(logs[near] + ANCHORING) - patch.log_weight()
            if -choices.exponential() <= moved_excess - excess:
                record = {"marked": 1.0, "accepted": patch.acceptance, "marks": marks}
                return moved, moved_cv, record
        return links, cv, {"marked": 1.0, "accepted": 0.0, "marks": marks}


def _go_on_excursion(patch: Patch, marks: np.ndarray, choices: np.random.Generator) -> bool:
    """Fills in `marks`, and says whether the excursion ended before they ran out.

    Each block keeps detailed balance for the lingering weight. A path and its reverse then have the
    same chance, if the weight at either end is that one times the chance of ending there.
    """
    for samples in marks.reshape(-1, _SAMPLES_PER_BLOCK, marks.shape[1]):
        scale = _choose(patch.lingering_by_scale(), choices)
        for sample in samples:
            patch.wander(scale, 1 / _SAMPLES_PER_BLOCK)
            sight = patch.seen(scale)
            sample[scale] = sight.cvs[_choose(sight.lingering, choices)]
        if -choices.exponential() <= patch.log_weight() - log_sum(patch.lingering_by_scale()):
            return True
    return False


def _choose(log_weights: np.ndarray, choices: np.random.Generator) -> int:
    if not np.isfinite(log_weights.max()):
        raise InputError("the local bias is not finite on this field")
    sums = np.cumsum(np.exp(log_weights - log_weights.max()))
    return int(np.searchsorted(sums, choices.random() * sums[-1], "right"))

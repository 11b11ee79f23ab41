"""Importance sampling, and how good a proposal is."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.analysis._estimate import Estimate
from torchlat.analysis._reweighting import effective_sample_size, log_mean_weight, reweighted_mean
from torchlat.flows._proposal import Density, Proposal, checked_sample, log_weights
from torchlat.gauge._derivative import Functional, evaluate


@dataclass(frozen=True)
class ImportanceSample:
    """`ess` is a fraction, and `means` are those of the target."""

    log_weights: Tensor
    ess: float
    log_z: Estimate
    means: dict[str, Estimate]


@typed
@torch.no_grad()
def importance_sample(
    proposal: Proposal,
    target: Density,
    count: int,
    observables: Mapping[str, Functional] | None = None,
    *,
    batch: int = 256,
) -> ImportanceSample:
    """Weigh `count` fields, drawn `batch` at a time."""
    if count < 2 or batch < 1:
        raise InputError(f"need count >= 2 and batch >= 1, got {count} and {batch}")
    functions, rows = observables or {}, []
    for done in range(0, count, batch):
        links, log_q = checked_sample(proposal, min(batch, count - done))
        values = (evaluate(function, links).double() for function in functions.values())
        rows.append(torch.stack([log_weights(target, links, log_q), *values]).cpu())
    logs, *series = torch.cat(rows, 1)
    means = {name: reweighted_mean(s, logs) for name, s in zip(functions, series, strict=True)}
    return ImportanceSample(logs, effective_sample_size(logs), log_mean_weight(logs), means)


def expected_acceptance(logs: Tensor) -> Tensor:
    """Of independence Metropolis in equilibrium: <min(w, w')> / <w> over pairs of draws."""
    weights = logs.softmax(0).sort(descending=True).values
    heavier = torch.arange(len(logs), device=logs.device)
    return 2 * (weights * heavier).sum() / (len(logs) - 1)

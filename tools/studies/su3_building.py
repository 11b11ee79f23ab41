"""The ways to build a bias, in docs/su3.md: python tools/studies/su3_building.py WORK_DIRECTORY

Each gets the same molecular dynamics time on 8^4 at beta 0.95. The long run of su3_tunnelling.py
on that lattice is the reference.
"""

import math
import sys
from functools import partial
from pathlib import Path

import numpy as np
import torch
from _common import nested_hmc, write_table
from scipy.optimize import minimize
from scipy.special import logsumexp
from su3_tunnelling import PAGE, exact_ptmetad
from torch import Tensor

import torchlat as tl

WALKERS, TIME = 12, 48  # the time is for each walker
PERIOD = 0.77  # the CV of Q = 1, which folding must be told
ACTION, CHARGE, LATTICE = tl.GaugeAction(0.95, "dbw2"), tl.SmearedCharge(), [8] * 4
CV = torch.linspace(0, PERIOD, 100).double()
_KNOTS = np.linspace(0, 1.2, 25)
_BEND = 150  # the second derivative of ln p on a barrier is of this order, and more at a peak


def log_density(cvs: np.ndarray, log_weights: np.ndarray) -> tl.GridBias:
    """ln p(CV) from biased samples, as a smooth curve through their weighted histogram."""
    spacing, cvs, logs = _KNOTS[1], np.abs(cvs).ravel(), log_weights.ravel()
    shares = (1 - np.abs(cvs - _KNOTS[:, None]) / spacing).clip(1e-300)
    total, squares = (logsumexp(n * (logs + np.log(shares)), 1) for n in (1, 2))
    samples = np.where(shares.max(1) > 0.1, np.exp(2 * total - squares), 0)
    total[0] += np.log(2)  # the half of its bin that the absolute value folds over

    def cost(values: np.ndarray) -> float:
        bends = np.diff([values[1], *values], 2) / (_BEND * spacing**2)
        return samples @ (values - total * (samples > 0)) ** 2 + bends @ bends

    values = minimize(cost, np.zeros_like(_KNOTS)).x
    values = np.concatenate([values[:0:-1], values]) - values[0]
    return tl.GridBias(-1.2, 1.2, len(values) - 1, interpolation="cubic", values=values)


def metadynamics(folded: bool) -> Tensor:
    """Well-tempered, depositing along trajectories of length 4, averaged over the later half."""
    random = tl.RandomStream(0, WALKERS)
    state = tl.State(tl.instanton(LATTICE, [0, 0, 1, -1] * (WALKERS // 4)))
    state = tl.Chain(*[tl.HeatBath(ACTION, 1, 4)] * 16).step(state, random)[0]
    bias, growth = tl.GridBias(-3, 3, 600, interpolation="cubic"), 10.0
    deposits = tl.Metadynamics(0.1, 0.03, growth, symmetric=not folded)
    potential = (lambda q: bias(q.abs() % PERIOD)) if folded else bias
    hmc, history = nested_hmc(ACTION, tl.BiasAction(CHARGE, potential), 4, 18), []
    for _ in range(TIME // 4):
        state, info = hmc.step(state, random)
        path = info["cv_path"]
        if folded:  # with copies a period away, so that the ends join
            path = torch.cat([path.abs() % PERIOD + n * PERIOD for n in (-1, 0, 1)], 1)
        deposits.deposit(bias, path)
        history.append(bias(CV))
    return torch.stack(history[len(history) // 2 :]).mean(0) * (1 + 1 / growth)


def windows(length: int, extent: int) -> Tensor:
    sampler = partial(nested_hmc, ACTION, length=length, steps=math.ceil(4.5 * length))
    effort = {"walkers": WALKERS, "budget": TIME // length, "round": 4 // length, "settling": 16}
    return tl.build_bias(ACTION, LATTICE, sampler=sampler, extent=extent, **effort)(CV)


def barrier(log_p: Tensor) -> Tensor:
    return log_p - log_p[0] - (log_p[-1] - log_p[0]) * (CV / PERIOD) ** 2


if __name__ == "__main__":
    torch.set_num_threads(1)
    run = exact_ptmetad(Path(sys.argv[1]))
    cvs, weights = run.series("cv_biased"), run.series("log_weight")
    reference, *halves = (
        barrier(log_density(cvs[part], weights[part])(CV)) for part in (slice(None), 0, 1)
    )
    ways = {
        "Metadynamics": partial(metadynamics, False),
        "Metadynamics, folded": partial(metadynamics, True),
        "Windows": partial(windows, 4, 8),
        "Windows, length 1": partial(windows, 1, 8),
        "Windows, on 6⁴": partial(windows, 4, 6),
    }
    rows = [["Way", "rms error", "Barrier"]]
    for name, build in ways.items():
        curve = barrier(build())
        rows.append([name, f"{(curve - reference).std():.2f}", f"{-curve.min():.1f}"])
    noise = (halves[0] - halves[1]).std() / 2
    write_table(PAGE, "ways", [*rows, ["Reference", f"{noise:.2f}", f"{-reference.min():.1f}"]])

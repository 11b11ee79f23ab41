"""Any proposal, however poor, gives exact results."""

import math

import numpy as np
import pytest
import torch
from helpers import assert_close, history, pull
from scipy import special, stats

import torchlat as tl
from torchlat.analysis import exact_u1
from torchlat.flows import (
    AngleProposal,
    HaarPrior,
    IndependenceMetropolis,
    Target,
    importance_sample,
)
from torchlat.flows._importance import expected_acceptance

TINY, BETA = (2, 2), 1.0
ACTION = tl.GaugeAction(BETA)
LIMIT = stats.norm.isf(0.005 / 40)  # which the 40 comparisons here pass 99 times in 100


class VonMises:
    """Lopsided angles (B, 2, T, X) on [branch, branch + 2 pi], or on any branch if that is None."""

    def __init__(self, branch, error=0.0):
        self.branch, self.error = branch, error

    def sample(self, count):
        law = torch.distributions.VonMises(torch.tensor(1.0).double(), torch.tensor(0.5).double())
        angles = law.sample((count, 2, *TINY))
        if self.branch is None:
            angles = angles + 2 * math.pi * torch.randint_like(angles, -3, 4)
        else:
            angles = self.branch + (angles - self.branch) % (2 * math.pi)
        return angles, self.log_prob(angles) + self.error

    def log_prob(self, angles):
        logs = 0.5 * torch.cos(angles - 1) - math.log(2 * math.pi * special.i0(0.5))
        if self.branch is not None:
            logs = logs.masked_fill((angles - self.branch - math.pi).abs() > math.pi, -math.inf)
        return logs.sum((1, 2, 3))


def zuko_model(name):
    zuko = pytest.importorskip("zuko")
    return getattr(zuko.flows, name)(8, transforms=1, hidden_features=[16], passes=2)


def normflows_model():
    normflows = pytest.importorskip("normflows")
    base = normflows.distributions.UniformGaussian(8, range(8), torch.full((8,), 2 * math.pi))
    layer = normflows.flows.CircularCoupledRationalQuadraticSpline(
        8, 1, 8, range(8), tail_bound=math.pi, init_identity=False
    )
    return normflows.NormalizingFlow(base, [layer])


def wide_gaussian():
    """Half of its draws lie outside the branch."""
    normflows = pytest.importorskip("normflows")
    base = normflows.distributions.DiagGaussian(8)
    torch.nn.init.constant_(base.log_scale, math.log(1.8))
    return normflows.NormalizingFlow(base, [])


MODELS = {
    "angles from 0": lambda: VonMises(0.0),
    "angles from -pi": lambda: VonMises(-math.pi),
    "angles unwrapped": lambda: VonMises(None),
    "zuko": lambda: zuko_model("NCSF"),
    "normflows": normflows_model,
    "normflows on the real line": wide_gaussian,
}


@pytest.mark.parametrize("name", ["haar", *MODELS])
def test_foreign_models_give_the_exact_results(name):
    torch.manual_seed(0)
    proposal = HaarPrior(TINY) if name == "haar" else AngleProposal(MODELS[name](), TINY)
    count = 400000 if "real line" in name else 30000
    found = importance_sample(proposal, ACTION, count, {"plaquette": tl.plaquette}, batch=10000)
    assert pull(found.log_z, exact_u1.log_partition(TINY, BETA)) < LIMIT
    assert pull(found.means["plaquette"], exact_u1.wilson_loop(TINY, BETA)) < LIMIT
    assert found.log_z.error < 0.04

    def record(state, _):
        return [tl.plaquette(state.links), state.links[:, 0, 0, 0, 0, 0].real]

    random = tl.RandomStream(1, 500)
    start = tl.Metropolis(ACTION, None, 3.0, 20).step(tl.State(tl.hot_start(TINY, random)), random)
    plaquette, link = history(
        IndependenceMetropolis(proposal, ACTION), start[0], random, 60, record
    )
    assert pull(independent_replicas(plaquette), exact_u1.wilson_loop(TINY, BETA)) < LIMIT
    assert pull(independent_replicas(link), 0) < LIMIT


def independent_replicas(series):
    """The replicas' scatter includes the long tails that a poor proposal leaves."""
    return tl.gamma_method(series.mean(1))


def test_the_ess_and_acceptance_are_the_exact_ones():
    torch.manual_seed(0)
    found = importance_sample(HaarPrior(TINY), ACTION, 40000, batch=10000)
    log_z = [exact_u1.log_partition(TINY, beta) for beta in (BETA, 2 * BETA)]
    assert found.ess == pytest.approx(math.exp(2 * log_z[0] - log_z[1]), rel=0.05)
    sampler, random = IndependenceMetropolis(HaarPrior(TINY), ACTION), tl.RandomStream(0, 1000)
    state = tl.State(tl.hot_start(TINY, random))
    accepted = history(sampler, state, random, 60, lambda _, info: [info["flow_accepted"]])
    assert accepted[..., 40:].mean() == pytest.approx(
        expected_acceptance(found.log_weights).item(), rel=0.05
    )


@pytest.mark.parametrize("algorithm", ["alone", "with local updates", "measured", "biased"])
def test_a_poor_flow_alone_and_in_either_stream_is_exact(device, algorithm):
    torch.manual_seed(0)
    lattice, action = (4, 4), tl.GaugeAction(0.4)
    flow = tl.flows.U1Flow(lattice, layers=4, hidden=4).double().to(device)
    for weights in flow.parameters():
        torch.nn.init.normal_(weights, 0, 0.17)
    bias = tl.BiasAction(tl.plaquette_charge, lambda cv: 1.5 * cv)
    plain, local = IndependenceMetropolis(flow, action), tl.Metropolis(action, None, 2.0)
    biased = IndependenceMetropolis(flow, Target(action, bias))
    streams = {
        "alone": [tl.Stream(plain)],
        "with local updates": [tl.Stream(tl.Chain(plain, plain, local, tl.HMC(action, steps=1)))],
        "measured": [tl.Stream(plain), tl.Stream(tl.Metropolis(action, bias, 2.0), bias)],
        "biased": [tl.Stream(plain), tl.Stream(biased, bias)],
    }[algorithm]
    random = tl.RandomStream(2, 400, device=device)
    state = tl.State(tl.hot_start(lattice, random))
    states = [tl.Metropolis(action, s.bias, 3.0, 20).step(state, random)[0] for s in streams]

    def record(states, info):
        q = tl.geometric_charge(states[0].links)
        return [tl.plaquette(states[0].links), q, q**2, info.streams[0]["flow_accepted"]]

    plaquette, q, q2, accepted = history(tl.ParallelTempering(streams), states, random, 40, record)
    exact = exact_u1.wilson_loop(lattice, 0.4), 0, exact_u1.charge_squared(lattice, 0.4)
    for series, expected in zip((plaquette, q, q2), exact, strict=True):
        assert pull(independent_replicas(series), expected) < LIMIT
    assert 0.03 < accepted.mean() < 0.35
    assert independent_replicas(plaquette).error < 0.007


@pytest.mark.parametrize("fused", [False, True])
def test_ln_q_follows_the_field_and_the_weights(fused):
    torch.manual_seed(0)
    flow, random = tl.flows.U1Flow((4, 4), layers=4).double(), tl.RandomStream(0, 16)
    sampler = IndependenceMetropolis(flow, tl.GaugeAction(0.3))
    optimizer = torch.optim.Adam(flow.parameters(), 0.01, fused=fused)
    state = tl.State(tl.hot_start((4, 4), random))
    for _ in range(3):
        state = sampler.step(state, random)[0]
        flow.log_prob(state.links).mean().backward()
        optimizer.step()
        assert_close(state.value(sampler._scorer()), flow.log_prob(state.links).detach(), 1e-10)


def test_a_foreign_model_follows_the_stream_and_leaves_torchs_generator_alone():
    sampler = IndependenceMetropolis(AngleProposal(VonMises(0.0), TINY), ACTION)
    state, before = tl.State(tl.cold_start(TINY, 3)), torch.get_rng_state()
    logs = [sampler.step(state, tl.RandomStream(s, 3))[1]["flow_log_weights"] for s in (1, 1, 2)]
    assert torch.equal(logs[0], logs[1])
    assert not np.isin(logs[0], logs[2]).any()
    assert torch.equal(torch.get_rng_state(), before)


def test_a_foreign_model_trains_against_the_action():
    torch.manual_seed(0)
    proposal = AngleProposal(zuko_model("NCSF"), TINY)
    links, log_q = proposal.sample(16)
    ACTION.log_prob(links).mean().backward()
    assert sum(weights.grad.abs().sum() for weights in proposal.parameters()) > 0
    assert log_q.requires_grad


def test_unusable_proposals_are_refused():
    state, random = tl.State(tl.cold_start(TINY, 2)), tl.RandomStream(0, 2)
    lying = AngleProposal(VonMises(0.0, error=0.5), TINY)
    for attempt, cause in [
        (lambda: IndependenceMetropolis(lying, ACTION).step(state, random), "would not be exact"),
        (lambda: IndependenceMetropolis(HaarPrior((4, 4)), ACTION).step(state, random), "drew"),
        (lambda: IndependenceMetropolis(lying, tl.plaquette), "has no `log_prob`"),
        (lambda: AngleProposal(VonMises(-1.0), TINY), "give its `branch`"),
        (lambda: AngleProposal(VonMises(0.0), (4, 4)), "expected real angles"),
        (lambda: AngleProposal(torch.nn.Linear(2, 2), TINY), "cannot both"),
    ]:
        with pytest.raises(tl.InputError, match=cause):
            attempt()

"""Samplers know what they sample: swaps, chains, and functions that change between steps."""

import copy
import math
from dataclasses import dataclass

import pytest
import torch
from helpers import assert_close, history, pull, warm_field

import torchlat as tl
from torchlat.analysis import exact_u1
from torchlat.recipe._parts import Parts
from torchlat.recipe._reading import load_recipe

ACTION, LATTICE = tl.GaugeAction(1.0), (4, 4)
TILTED = tl.GridBias(-4, 4, 8, values=[-8, -7, -5, -2.5, 0, -1, -3, -5, -6])
BIAS = tl.BiasAction(tl.plaquette_charge, TILTED)
PLAIN, BIASED = tl.Metropolis(ACTION, None, 2.5), tl.Metropolis(ACTION, BIAS, 2.5)


@dataclass
class Silent:
    """A user's sampler that says nothing of its target."""

    inner: object

    def step(self, state, random):
        return self.inner.step(state, random)


class Stating(Silent):
    @property
    def target_terms(self):
        return list(self.inner.target_terms)


class Wrapping(tl.Metropolis):
    def step(self, state, random):
        state, info = super().step(state, random)
        return state, info | {"own": state.links.new_ones(len(state.links)).real}


class Biasing(tl.Metropolis):
    """It samples a bias that its inherited terms do not have."""

    def step(self, state, random):
        return BIASED.step(state, random)


class Idle:
    """It leaves its fields as they are, so that a step is one swap."""

    def __init__(self, sampler):
        self.target_terms = sampler.target_terms

    def step(self, state, random):
        return state, {}


def tempered(streams, steps=3, lattice=LATTICE, replicas=16):
    random = tl.RandomStream(3, replicas)
    states = [tl.State(tl.hot_start(lattice, random)) for _ in streams]
    tempering = tl.ParallelTempering(streams)
    for _ in range(steps):
        states, _ = tempering.step(states, random)
    return torch.stack([state.links for state in states])


def estimates(streams, record, steps):
    random, tempering = tl.RandomStream(1, 256), tl.ParallelTempering(streams, 2)
    states = [tl.State(tl.hot_start(LATTICE, random))] * len(streams)
    return [tl.gamma_method(s[:, 20:]) for s in history(tempering, states, random, steps, record)]


def test_a_stream_need_not_be_told_its_bias():
    streams = [tl.Stream(PLAIN), tl.Stream(BIASED)]
    plain, biased = estimates(
        streams, lambda ss, _: [tl.geometric_charge(s.links) ** 2 for s in ss], 120
    )
    exact = exact_u1.charge_squared(LATTICE, 1.0)
    assert plain.error < 0.02 * exact
    assert pull(plain, exact) < 3.5
    assert pull(biased, exact) > 20


def test_tempering_in_beta():
    betas = (2.0, 1.0, 0.5)
    streams = [tl.Stream(tl.Metropolis(tl.GaugeAction(beta), None, 2.5)) for beta in betas]
    *plaquettes, swapped = estimates(
        streams, lambda ss, info: [*(tl.plaquette(s.links) for s in ss), info.swapped[:, 0]], 100
    )
    assert 0.05 < swapped.mean < 0.5
    for beta, plaquette in zip(betas, plaquettes, strict=True):
        assert plaquette.error < 0.002
        assert pull(plaquette, exact_u1.wilson_loop(LATTICE, beta, 1)) < 3.5


class Network:
    def log_prob(self, links):
        return -ACTION(links) - BIAS(links)


class DoubledBias(tl.BiasAction):
    def __call__(self, links):
        return 2 * super().__call__(links)


def independence(target):
    return tl.flows.IndependenceMetropolis(tl.flows.HaarPrior(LATTICE), target)


QUARKS = tl.FermionAction(0.2, 2, hasenbusch=[0.6])
HEAVIER = tl.FermionAction(0.5, 2)
LOCAL, WILSON = tl.LocalBias({1: lambda cv: 30 - 14 * cv}), tl.GaugeAction(5.0)
DIFFERENCES = {
    "chain": (PLAIN, tl.Chain(tl.ParityFlip((BIAS,)), Silent(BIASED), tl.Chain(BIASED)), BIAS),
    "levels": (PLAIN, tl.HMC([tl.Level([BIAS]), tl.Level([ACTION])]), BIAS),
    "one function": (PLAIN, tl.HMC(lambda u: ACTION(u) + BIAS(u)), BIAS),
    "target": (independence(ACTION), independence(tl.flows.Target(ACTION, BIAS)), BIAS),
    "density": (PLAIN, independence(Network()), BIAS),
    "subclass": (BIASED, tl.HMC([ACTION, DoubledBias(BIAS.cv, TILTED)]), BIAS),
    "quarks": (
        tl.HMC([ACTION, QUARKS]),
        tl.HMC([ACTION, HEAVIER]),
        lambda u: HEAVIER(u) - QUARKS(u),
    ),
    "local": (tl.HeatBath(WILSON), tl.LocalUpdates(WILSON, LOCAL), LOCAL),
    "SU(3)": (tl.HeatBath(WILSON), tl.HeatBath(tl.GaugeAction(5.5)), tl.GaugeAction(0.5)),
}


@pytest.mark.parametrize("case", DIFFERENCES)
def test_a_swap_is_priced_on_the_terms_that_differ(case):
    *samplers, extra = DIFFERENCES[case]
    lattice = (3, 3, 3, 3) if case in ("local", "SU(3)") else LATTICE
    first, second = tl.hot_start(lattice, tl.RandomStream(5, 128)).split(64)
    tempering = tl.ParallelTempering([tl.Stream(Idle(sampler)) for sampler in samplers])
    _, info = tempering.step([tl.State(first), tl.State(second)], tl.RandomStream(6, 64))
    expected = tl.RandomStream(6, 64).uniform().log() <= extra(second) - extra(first)
    assert 5 < expected.sum() < 60
    assert torch.equal(info.swapped[:, 0] == 1, expected)


@pytest.mark.parametrize(
    "streams",
    [
        [tl.Stream(PLAIN), tl.Stream(BIASED)],
        [tl.Stream(PLAIN), tl.Stream(BIASED, copy.deepcopy(BIAS))],
        [tl.Stream(Silent(PLAIN)), tl.Stream(BIASED)],
        [tl.Stream(PLAIN), tl.Stream(Silent(BIASED), BIAS)],
        [tl.Stream(Silent(PLAIN)), tl.Stream(Silent(BIASED), BIAS)],
        [tl.Stream(Stating(PLAIN)), tl.Stream(Stating(BIASED))],
        [tl.Stream(PLAIN), tl.Stream(Wrapping(ACTION, BIAS, 2.5))],
        [tl.Stream(PLAIN), tl.Stream(Biasing(ACTION), BIAS)],
    ],
)
def test_each_way_to_say_it_gives_the_same_chain(streams):
    assert_close(tempered(streams), tempered([tl.Stream(PLAIN), tl.Stream(BIASED, BIAS)]), 1e-12)


def test_a_subclass_may_add_its_bias_to_the_energy_of_hmc():
    class Accepting(tl.HMC):
        def energy(self, state, momenta):
            return super().energy(state, momenta) + BIAS(state.links)

    own = Accepting(ACTION, steps=1)
    found, expected = ([tl.Stream(PLAIN), tl.Stream(s, BIAS)] for s in (own, Silent(own)))
    assert torch.equal(tempered(found), tempered(expected))


def test_a_bias_may_stand_for_another_beta():
    other = tl.Metropolis(tl.GaugeAction(1.5))
    told = tempered([tl.Stream(PLAIN), tl.Stream(other, tl.GaugeAction(0.5))])
    assert torch.equal(told, tempered([tl.Stream(PLAIN), tl.Stream(other)]))


def test_fused_rounds_do_not_skip_the_step_of_a_subclass():
    tempering = tl.ParallelTempering([tl.Stream(Wrapping(ACTION))])
    _, info = tempering.step([tl.State(tl.cold_start(LATTICE))], tl.RandomStream(0))
    assert "own" in info.streams[0]


OTHER = tl.BiasAction(tl.plaquette_charge, TILTED.with_values(TILTED.values / 2))
HOTTER = tl.Metropolis(tl.GaugeAction(0.5))


@pytest.mark.parametrize(
    ("streams", "cause"),
    [
        ([tl.Stream(PLAIN), tl.Stream(PLAIN, BIAS)], "leave out the Stream's bias"),
        ([tl.Stream(PLAIN), tl.Stream(BIASED, OTHER)], "leave out the Stream's bias"),
        ([tl.Stream(PLAIN, BIAS)], "does not feel its bias"),
        ([tl.Stream(Silent(PLAIN)), tl.Stream(BIASED, OTHER)], "does not feel its bias"),
        (
            [tl.Stream(PLAIN), tl.Stream(Silent(BIASED), BIAS), tl.Stream(HOTTER)],
            "every sampler needs",
        ),
        ([tl.Stream(tl.Chain(PLAIN, BIASED))], "one target, but its Metropolis"),
        ([tl.Stream(tl.Chain(PLAIN, tl.Chain(HOTTER)))], "one target"),
        (
            [tl.Stream(tl.Chain(PLAIN, tl.HMC([ACTION, QUARKS], steps=1)))],
            "one target, but its HMC",
        ),
        ([tl.Stream(tl.Chain(BIASED, tl.ParityFlip()))], "one target, but its ParityFlip"),
    ],
)
def test_contradictions_are_refused(streams, cause):
    with pytest.raises(tl.InputError, match=cause):
        tempered(streams)


def test_what_cannot_be_refused_is_warned_of():
    with pytest.warns(tl.TorchlatWarning, match="will always swap"):
        tl.ParallelTempering([tl.Stream(PLAIN), tl.Stream(Silent(BIASED))])
    with pytest.warns(tl.TorchlatWarning, match="one target"):
        tl.Chain(PLAIN, HOTTER).step(tl.State(tl.cold_start(LATTICE)), tl.RandomStream(0))


@pytest.mark.filterwarnings("error")
def test_a_chain_of_one_target_may_spell_it_in_many_ways():
    even = tl.BiasAction(tl.plaquette_charge, torch.square)
    summed = tl.HMC(lambda links: ACTION(links) + even(links), steps=1)
    chain = tl.Chain(tl.Metropolis(tl.GaugeAction(1.0), even), summed, tl.ParityFlip())
    assert tempered([tl.Stream(chain)]).isfinite().all()


def test_quarks_on_a_large_lattice_cancel_or_are_refused():
    def swapped(*quarks):
        streams = [tl.Stream(Idle(tl.HMC([ACTION, *terms]))) for terms in ([QUARKS], quarks)]
        states = [tl.State(tl.cold_start((96, 96)))] * 2
        return tl.ParallelTempering(streams).step(states, tl.RandomStream(0))[1].swapped

    assert swapped(*QUARKS.split()) == swapped(tl.FermionAction(0.2, 2, tolerance=1e-6)) == 1
    for quarks in ([], [HEAVIER], QUARKS.split()[:1], [tl.FermionAction(0.2, 2, stout_steps=1)]):
        with pytest.raises(tl.InputError, match=r"different quarks.*too large"):
            swapped(*quarks)


def test_pseudofermions_refuse_a_subclass_that_they_would_ignore():
    class Halved(tl.FermionAction):
        def __call__(self, links):
            return super().__call__(links) / 2

    with pytest.raises(tl.InputError, match="`__call__` of Halved"):
        tempered([tl.Stream(tl.HMC([ACTION, Halved(0.2, 2)]))])


def test_a_recipe_gets_no_sampler_that_it_did_not_name():
    recipe = load_recipe("su3_heatbath")
    parts = Parts(recipe, {}, torch.device("cpu"))
    recipe.update, recipe.biased_update = ["cooling"], ["heatbath"]
    for bias, cause in ((None, "`cooling`"), (BIAS, "`heatbath` for a stream with a BiasAction")):
        with pytest.raises(tl.InputError, match=cause):
            parts.sampler(bias, parts.first_settings())


class Scaled(torch.nn.Module):
    def __init__(self, scale):
        super().__init__()
        self.scale = scale

    def forward(self, links):
        return self.scale * tl.plaquette_charge(links)


def changing_cv(kind):
    """A CV, what changes it, and a lattice for it."""
    tensor, box = torch.nn.Parameter(torch.tensor(0.05, dtype=torch.float64)), [1.0]

    class Subclass(tl.SmearedCharge):
        def __call__(self, links):
            return box[0] * super().__call__(links)

    module = Scaled(1.0)
    return {
        "parameter": (Scaled(tensor), lambda: tensor.data.fill_(2.0), LATTICE),
        "attribute": (module, lambda: setattr(module, "scale", 2.0), LATTICE),
        "closure": (lambda u: box[0] * tl.plaquette_charge(u), lambda: box.insert(0, 2.0), LATTICE),
        "rho": (tl.SmearedCharge(tensor, 1), lambda: tensor.data.fill_(0.12), (3, 3, 3, 3)),
        "subclass": (Subclass(steps=1), lambda: box.insert(0, 2.0), (3, 3, 3, 3)),
    }[kind]


@pytest.mark.parametrize("kind", ["parameter", "attribute", "closure", "rho", "subclass"])
def test_a_cv_may_change_between_steps(kind):
    (cv, change, lattice), random = changing_cv(kind), tl.RandomStream(0, 2)
    bias = tl.BiasAction(cv, lambda q: 50 * q)
    hmc = tl.HMC([ACTION, bias], "leapfrog", 1, 1e-4)
    state = hmc.step(tl.State(tl.hot_start(lattice, random)), random)[0]
    before = bias(state.links)
    change()
    assert (bias(state.links) - before).abs().max() > 0.1
    assert_close(state.value(cv), cv(state.links).detach(), 1e-13)
    assert hmc.step(state, random)[1]["delta_h"].abs().max() < 1e-7


def test_a_proposal_may_change_between_steps():
    class VonMises:
        kappa = 0.01

        def sample(self, count):
            angles = self.angles().sample((count, 2, *LATTICE))
            return tl.from_angles(angles), self.angles().log_prob(angles).sum((1, 2, 3))

        def log_prob(self, links):
            return self.angles().log_prob(tl.to_angles(links)).sum((1, 2, 3))

        def angles(self):
            return torch.distributions.VonMises(*torch.tensor([0, self.kappa], dtype=torch.float64))

    # As its own target it must always be accepted.
    proposal, random = VonMises(), tl.RandomStream(0, 32)
    sampler = tl.flows.IndependenceMetropolis(proposal, proposal)
    state = tl.State(tl.hot_start(LATTICE, random))
    for proposal.kappa in (0.01, 2.0, 0.01, math.pi):
        state, info = sampler.step(state, random)
        assert info["flow_accepted"].all()


def test_our_own_cv_is_computed_once_for_a_field():
    random, bias = tl.RandomStream(0), tl.BiasAction(tl.SmearedCharge(0.12, 1), torch.square)
    state = tl.HMC([ACTION, bias], "leapfrog", 1).step(tl.State(warm_field([4] * 4)), random)[0]
    with tl.backend("native"), tl.kernels.timings() as launched:
        value = state.value(tl.SmearedCharge(0.12, 1))
    assert not launched
    assert_close(value, bias.cv(state.links), 1e-13)

"""Bubbles: the weighted sweeps, their slope, the blocks, and that the update is exact."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import assert_close, warm_field

import torchlat as tl
from torchlat.gauge._bubble import Bubble
from torchlat.kernels._sites import link_distances
from torchlat.lattice._random import Draw
from torchlat.samplers import _bubble_moves, _bubble_sweeps, _bubble_tuning, _bubbles
from torchlat.samplers._blocks import Blocks
from torchlat.samplers._bubble_moves import Walkers, reflected_levels
from torchlat.samplers._bubble_sweeps import BubbleSweeps
from torchlat.samplers._bubble_tuning import BubbleTuner, free_energy, normal_equations

WILSON, DBW2 = tl.GaugeAction(6.4), tl.GaugeAction(1.2, "dbw2")


def draw(links, number=0):
    return Draw(5, number, torch.arange(len(links), device=links.device))


def action_with_bubble(action, links, bubble):
    """Loop by loop over the whole lattice, with none of the library's staples."""
    lattice, total = links.shape[2:6], 0.0
    x = torch.from_numpy(np.indices(lattice)).to(links.device)

    def moved(field, mu, steps):
        return field.roll(-steps, 1 + mu)

    for mu, nu in itertools.permutations(range(4), 2):
        u, v = links[:, mu], links[:, nu]
        for length, side, weight, drop in (
            (1, u, action.c0 / 2, bubble.plaquette_drop),
            (2, u @ moved(u, mu, 1), action.c1, bubble.rectangle_drop),
        ):
            loop = side @ moved(v, mu, length) @ moved(side, nu, 1).mH @ v.mH
            offsets = [x[k].double() - (lattice[k] - 1) / 2 for k in range(4)]
            offsets[mu], offsets[nu] = offsets[mu] + length / 2, offsets[nu] + 0.5
            rise = bubble.outside**2 - sum(offset**2 for offset in offsets)
            depth = (rise / (bubble.outside**2 - bubble.inside**2)).clamp(0, 1)
            traces = loop.diagonal(0, -2, -1).sum(-1).real * (1 - drop * depth)
            total = total - action.beta / 3 * weight * traces.sum((1, 2, 3, 4))
    return total


def shares_of(*values, device="cpu"):
    return torch.tensor(values, dtype=torch.float64, device=device)


@pytest.mark.parametrize("action", [WILSON, DBW2])
def test_the_slope_is_what_the_bubble_adds_to_the_action(action, backend, device):
    """Sweeps keep count of it, and leave a field that waits alone."""
    lattice = (5, 6, 10, 5) if backend == "native" else (6, 6, 6, 6)  # which has fewer colours
    start = warm_field(lattice, 3, device)
    sweeps, end = BubbleSweeps(action, 1.4, lattice), start.clone()
    none, tally = Bubble(*sweeps.bubble[:2], 0, 0), sweeps.new_tally(end)
    for kind in (0, 2):
        shares = shares_of(0.3, float("nan"), 1, device=device)
        sweeps.sweep(end, kind, shares, kind == 2, draw(end, 2 * kind), tally)
    before, after = (
        action_with_bubble(action, links, sweeps.bubble) - action_with_bubble(action, links, none)
        for links in (start, end)
    )
    assert (end - start)[0].abs().max() > 0.5
    assert torch.equal(end[1], start[1])
    assert_close(sweeps.slope(start), before, 1e-10)
    assert_close(sweeps.slope_in(tally), after - before, 1e-10)


@pytest.mark.parametrize("action", [WILSON, DBW2])
def test_a_bubble_that_is_half_open_is_one_of_half_the_depth(action):
    lattice = (6, 6, 6, 6)
    start, sweeps = warm_field(lattice, 1), BubbleSweeps(action, 1.5, lattice)
    sweeps.sweep(half := start.clone(), 1, shares_of(0.5), False, draw(start), None)
    sweeps.bubble = Bubble(*sweeps.bubble[:2], *(drop / 2 for drop in sweeps.bubble[2:4]))
    sweeps.sweep(shallow := start.clone(), 1, shares_of(1), False, draw(start), None)
    sweeps.sweep(start, 1, shares_of(0), False, draw(start), None)
    assert_close(half, shallow, 1e-10)
    assert (half - start).abs().max() > 1e-3


@pytest.mark.parametrize("action", [WILSON, DBW2])
def test_the_count_of_the_slope_does_not_drift_in_single_precision(action):
    lattice = (8, 8, 8, 8)
    state, _ = tl.HeatBath(action, 10).step(tl.State(tl.cold_start(lattice)), tl.RandomStream(1))
    sweeps, links = BubbleSweeps(action, 2.0, lattice), state.links.to(torch.complex64)
    before, tally = sweeps.slope(links), sweeps.new_tally(links)
    for count in range(200):
        sweeps.sweep(links, 0, shares_of(0.5), False, draw(links, 2 * count), tally)
    assert (before + sweeps.slope_in(tally) - sweeps.slope(links)).abs() < 0.01


@pytest.mark.parametrize("action", [WILSON, DBW2])
@pytest.mark.parametrize("lattice", [(8, 4, 8, 8), (5, 6, 4, 7)])
def test_the_kernels_hold_a_bubble_open_as_plain_torch_does(action, lattice, device):
    """The first lattice is folded into the lanes, and the second is not."""
    start, found = warm_field(lattice, 1, device, spread=0.2), []
    sweeps = BubbleSweeps(action, 1, lattice)
    sweeps.holds_all = True
    for backend in ("native", "torch"):
        with tl.backend(backend):
            sweeps.hold(links := start.clone(), 1, True, draw(links))
        found.append(links)
    assert_close(*found, 1e-10)
    sweeps.bubble = Bubble(*sweeps.bubble[:2], 0, 0)
    sweeps.hold(start, 1, True, draw(start))
    assert (start - found[0]).abs().max() > 1e-3


@pytest.mark.parametrize("action", [WILSON, DBW2])
def test_a_hold_sweeps_near_the_bubble_for_wilson_and_backwards_is_its_reverse(action, monkeypatch):
    links, made = tl.cold_start([8] * 4), {False: [], True: []}

    def note(links, action, kinds, turns, backwards, draw, *_):
        size = sum(sites.count for _, sites in turns)
        made[backwards] += [(kind, size, draw.number + k) for k, kind in enumerate(kinds)]

    monkeypatch.setattr(_bubble_sweeps, "sweep_part", note)
    sweeps = BubbleSweeps(action, 1.2, (8,) * 4)
    for backwards in made:
        sweeps.hold(links, 40, backwards, draw(links))
    forwards, reverse = np.array(made[False]), np.array(made[True])
    assert np.array_equal(forwards[:, :2], reverse[::-1, :2])
    assert forwards[:, 2].tolist() == reverse[:, 2].tolist() == list(range(40))
    near = forwards[:, 1] == (link_distances((8,) * 4) <= 2.1 * 1.2).sum()
    assert (~near).sum() == math.ceil(40 / sweeps.far_every)
    assert 20 < near.sum() < 40 if action is WILSON else not near.any()


@pytest.mark.parametrize("seed", range(3))
def test_reflecting_the_level_obeys_detailed_balance(seed):
    logs = torch.from_numpy(np.random.default_rng(seed).normal(0, 1.5, 7))
    uniforms = (torch.arange(4000, dtype=torch.float64) + 0.5) / 4000
    moved = [
        reflected_levels(torch.full((4000,), level), logs.expand(4000, -1), uniforms)
        for level in range(7)
    ]
    flows = logs.softmax(0)[:, None] * torch.stack([x.bincount(minlength=7) / 4000 for x in moved])
    assert (flows - flows.T).abs().max() < 1 / 4000
    assert torch.count_nonzero(flows.diagonal()) == 1


@pytest.mark.parametrize(("action", "backwards"), [(WILSON, False), (WILSON, True), (DBW2, True)])
def test_the_kernel_moves_the_levels_as_plain_torch_does(action, backwards):
    """Some blocks reach the top, some end, some walk two rounds, and the first always waits."""
    lattice, blocks = (6, 6, 6, 6), 24
    cold = tl.State(tl.cold_start(lattice, blocks))
    start = tl.HeatBath(action, 8).step(cold, tl.RandomStream(1, blocks))[0].links
    sweeps, found = BubbleSweeps(action, 1.3, lattice), []
    sweeps.frozen = (start[:, 0, ..., 0, 0].real > 0.9).double()
    spread, mean = torch.std_mean(sweeps.slope(start))
    shares = torch.linspace(0, 3, 13, dtype=torch.float64) / spread
    table = torch.stack([shares, shares * mean - (shares * spread) ** 2 / 2])
    uniforms = torch.from_numpy(np.random.default_rng(0).random((2, blocks, 3)))
    for is_fused in (True, False):
        with tl.backend("native"):
            walkers = Walkers(sweeps, links := start.clone(), table, 1, backwards)
            assert walkers.is_fused
            walkers.is_fused = is_fused
            walkers.level += torch.arange(blocks) % 12
            first = walkers.move(torch.arange(blocks) > 0, [0, 2, 1], uniforms[0], draw(links))
            second = walkers.move(walkers.walking > 0, [1, 0, 0], uniforms[1], draw(links, 6))
        found.append((links, walkers.counts, torch.cat([first, second], 1)))
    torch.testing.assert_close(*found, rtol=0, atol=1e-10, equal_nan=True)
    assert all(kind.any() for kind in (walkers.level == 12, walkers.returns, second.isfinite()))
    assert torch.equal(links[0], start[0])


@pytest.mark.parametrize(("beta", "c1"), [(6.0, 0), (7.0, 0), (4.6, -1 / 12), (2.9, -0.331)])
def test_the_action_inside_a_bubble_is_strongly_coupled(beta, c1):
    """This Creutz ratio is about the string tension. Wilson's action has 0.37 at beta 5.7."""
    bubble = Bubble.of(2.0, beta, c1)
    c0, c1 = (1 - 8 * c1) * (1 - bubble.plaquette_drop), c1 * (1 - bubble.rectangle_drop)
    inside = tl.HeatBath(tl.GaugeAction(beta * (c0 + 8 * c1), c1 / (c0 + 8 * c1)), 30)
    links = inside.step(tl.State(tl.cold_start([8] * 4)), tl.RandomStream(0))[0].links
    small, oblong, large = (tl.wilson_loop(links, *sides) for sides in ((1, 1), (2, 1), (2, 2)))
    assert 0.5 < -(small * large / oblong**2).log() < 1.2


@pytest.mark.parametrize("action", [WILSON, DBW2])
def test_blocks_do_not_feel_each_other_or_their_cut(action):
    """Each block's own change of the action adds up to that of the whole lattice."""
    lattice = (128, 4, 4, 4)
    start, sweeps = warm_field(lattice, 2), BubbleSweeps(action, 1.0, lattice)
    blocks = Blocks(lattice, sweeps.sides, [7, 1, 0, 3])
    assert len(blocks.boxes) >= 2
    fields = blocks.cut(start)
    assert torch.equal(blocks.pasted(fields, start), start)
    before = action(fields)
    sweeps.hold(fields, 16, False, blocks.draw(draw(start)))
    changes = (action(fields) - before).view(2, -1)
    assert (fields - blocks.cut(start)).abs().flatten(1).amax(1).min() > 1
    assert_close(changes.sum(1), action(blocks.pasted(fields, start)) - action(start), 1e-10)
    assert len(set(blocks.draw(draw(start)).replicas.tolist())) == len(fields)


def fitted(sampler, state, random):
    """The sampler with the free energy that a forced trip finds."""
    walk = sampler._forced_trip(state, random)[1]
    return replace(sampler, free_energy=free_energy(normal_equations(walk).sum(0)))


def test_a_replica_gets_the_same_steps_in_any_batch():
    lattice, found = (84, 4, 4, 4), []
    start = tl.HeatBath(WILSON, 6).step(tl.State(tl.cold_start(lattice, 3)), tl.RandomStream(1, 3))
    sampler = tl.BubbleUpdates(WILSON, 1, 12, 2, [0, 0], returns=2, tries=2)
    sampler = fitted(sampler, start[0], tl.RandomStream(2, 3))
    for rows in ([0, 1, 2], [2]):
        found.append(sampler.step(tl.State(start[0].links[rows]), tl.RandomStream(3, rows)))
    (together, record), (alone, its_record) = found
    assert 0 < record["opened"].mean() < 1
    assert torch.equal(together.links[2:], alone.links)
    assert record["moves"][2] == its_record["moves"][0]


@pytest.fixture(scope="module", params=[tl.GaugeAction(8.0), tl.GaugeAction(1.1, "dbw2")])
def ensemble(request):
    """Independent fields, and a sampler whose free energy was found on them."""
    action, random = request.param, tl.RandomStream(1, 400)
    state = tl.State(tl.cold_start([4] * 4, 400).to(torch.complex64))
    state, _ = tl.Chain(*[tl.HeatBath(action, 1, 0, 2)] * 12).step(state, random)
    return state, replace(
        fitted(tl.BubbleUpdates(action, 1, 8, 1, [0, 0]), state, random), levels=6
    )


def pull_of_the_action(sampler, before, after):
    changes = sampler.action(after.links) - sampler.action(before.links)
    return float(changes.mean() / changes.std() * len(changes) ** 0.5)


def tilted(sampler, by):
    return replace(sampler, free_energy=list(sampler.free_energy + np.linspace(0, by, 9)))


@pytest.mark.parametrize(("tilt", "longest"), [(0, 200), (1, 1)])
def test_bubbles_keep_the_distribution_with_any_settings(ensemble, tilt, longest, monkeypatch):
    """With the second, many tries are too long and are undone, and a hold has a near sweep."""
    state, sampler = ensemble
    if tilt:
        monkeypatch.setattr(_bubble_sweeps, "_NEAR", 1.3)
        sampler = replace(sampler, hold=2)
    monkeypatch.setattr(_bubbles, "_LONGEST", longest)
    moved, record = replace(tilted(sampler, tilt), tries=6).step(state, tl.RandomStream(2, 400))
    assert record["opened"].mean() > 0.15
    assert abs(pull_of_the_action(sampler, state, moved)) < 3


def test_that_test_fails_if_the_level_does_not_feel_the_field(ensemble, monkeypatch):
    state, sampler = ensemble
    monkeypatch.setattr(Walkers, "_fused_moves", Walkers._plain_moves)
    monkeypatch.setattr(_bubble_moves, "reflected_levels", lambda at, _, u: (6 * u).long())
    moved, _ = replace(sampler, tries=6).step(state, tl.RandomStream(2, 400))
    assert pull_of_the_action(sampler, state, moved) > 5


def test_the_top_level_is_visited_as_often_as_the_mean_slope_says(ensemble):
    """Both give the free energy of an open bubble, by sampling and by integrating."""
    state, sampler = ensemble
    levels = 10  # the fit of the slope has eight parameters
    finer = replace(tilted(sampler, -1), levels=levels, returns=8)
    _, walk = finer._try(state, tl.RandomStream(3, 400))
    equations, holds = normal_equations(walk).view(20, 20, 8, 9).sum(1), walk.holds.view(20, 20)

    def excess(groups):
        sampled = sampler.free_energy[-1] - 1 - (holds[groups].double().mean() / 8).log()
        return float(sampled) - free_energy(equations[groups].sum(0))[-1]

    error = np.std([excess(np.delete(np.arange(20), k)) for k in range(20)]) * 19**0.5
    assert abs(excess(np.arange(20))) < 3 * error < 0.2


def test_tuning_says_where_the_heat_bath_is_the_faster():
    action, random = tl.GaugeAction(5.7), tl.RandomStream(1)
    state = tl.State(tl.cold_start([8] * 4).to(torch.complex64))
    state, _ = tl.HeatBath(action, 20).step(state, random)
    with pytest.warns(tl.TorchlatWarning, match="the heat bath alone is the faster"):
        tl.tune_bubbles(action, state, random)


def test_scouting_foresees_how_far_the_charge_spreads():
    action, random, tuner = tl.GaugeAction(5.96), tl.RandomStream(1), BubbleTuner()
    state = tl.State(tl.cold_start([12] * 4).to(torch.complex64))
    state, _ = tl.HeatBath(action, 20).step(state, random)
    while tuner.radius is None:
        state = tuner.step(action, state, random)
    assert tuner._spread((12,) * 4) == pytest.approx(1.617, rel=0.25)  # the published <Q^2>


@pytest.mark.parametrize("action", [WILSON, DBW2])
def test_bubbles_are_larger_and_held_longer_where_the_charge_spreads_further(action, monkeypatch):
    def planned(extent):
        tuner, lattice = BubbleTuner(flow_times=[2.0] * 12), (extent,) * 4
        tuner.radius = tuner.best_radius(action, lattice)
        return np.array([tuner.radius, tuner.settings(action, lattice)["hold"]])

    small, large = planned(16), planned(24)  # <Q^2> is 0.7 and 3.3
    monkeypatch.setattr(_bubble_tuning, "_SUSCEPTIBILITY", 1)
    assert (large == planned(24)).all()  # One bubble reaches no further.
    monkeypatch.setattr(_bubble_tuning, "_SUSCEPTIBILITY", 0)
    assert (small == planned(16)).all()
    assert (large > planned(24)).all()


def test_tuning_finds_settings_under_which_bubbles_open_and_close():
    action, random = WILSON, tl.RandomStream(1)
    state = tl.State(tl.cold_start([6] * 4).to(torch.complex64))
    state, _ = tl.HeatBath(action, 20).step(state, random)
    sampler, state = tl.tune_bubbles(action, state, random, radius=1.9)
    assert sampler.levels > 8  # the fewest, with which a smaller bubble opens more often
    _, record = tl.Chain(*[sampler] * (60 // sampler.tries + 1)).step(state, random)
    assert 0.3 < record["opened"].mean() < 0.8
    assert 0.6 < record["holds"].mean() / sampler.returns < 1.6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"radius": 0.5}, "at least 1"),
        ({"radius": float("nan")}, "radius"),
        ({"radius": 2.5}, "extents of at least 7"),
        ({"levels": 1}, "levels must lie"),
        ({"returns": 0}, "returns must lie"),
        ({"hold": 10**9}, "hold must lie"),
        ({"tries": -1}, "tries must lie"),
        ({"free_energy": [0, float("inf")]}, "finite"),
        ({"free_energy": [0]}, "two or more"),
        ({"action": type("Own", (tl.GaugeAction,), {"__call__": print})(6.0)}, "subclass"),
    ],
)
def test_bad_settings_are_refused(change, message):
    settings = {
        "action": WILSON,
        "radius": 1,
        "levels": 2,
        "hold": 2,
        "free_energy": [0, 0],
    } | change
    with pytest.raises(tl.InputError, match=message):
        tl.BubbleUpdates(**settings).step(tl.State(tl.cold_start([6] * 4)), tl.RandomStream(0))

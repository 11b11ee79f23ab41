"""Bubbles: the weighted sweeps, their work, the blocks, and that the update is exact."""

import itertools

import numpy as np
import pytest
import torch
from helpers import assert_close, warm_field

import torchlat as tl
from torchlat.gauge._bubble import Bubble
from torchlat.lattice._random import Draw
from torchlat.samplers import _bubbles
from torchlat.samplers._blocks import Blocks
from torchlat.samplers._bubble_tuning import free_energy
from torchlat.samplers._ramp import Ramp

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


@pytest.mark.parametrize("action", [WILSON, DBW2])
@pytest.mark.parametrize("closing", [False, True])
def test_the_work_is_what_changing_the_weights_adds_to_the_action(action, closing, backend, device):
    lattice = (5, 6, 10, 5)
    start = warm_field(lattice, 2, device)
    ramp, end = Ramp(action, 1.4, 1, lattice), start.clone()
    work = ramp.work(end, closing, draw(end))
    first, middle, last = (ramp.bubble.opened(abs(closing - share)) for share in (0, 0.5, 1))
    expected = action_with_bubble(action, start, middle) - action_with_bubble(action, start, first)
    expected += action_with_bubble(action, end, last) - action_with_bubble(action, end, middle)
    assert (end - start).abs().max() > 0.5
    assert_close(work, expected, 1e-10)


@pytest.mark.parametrize("action", [WILSON, DBW2])
def test_a_long_ramp_has_the_same_work_in_single_precision(action):
    """The work is a small difference of large sums, so their rounding must not add up."""
    lattice = (8, 8, 8, 8)
    state, _ = tl.HeatBath(action, 10).step(tl.State(tl.cold_start(lattice)), tl.RandomStream(1))
    ramp, links = Ramp(action, 2.0, 400, lattice), state.links.to(torch.complex64)
    ramp.bubble = ramp.bubble.opened(0)
    assert ramp.work(links, False, draw(links)).abs() < 0.01


@pytest.mark.parametrize("action", [WILSON, DBW2])
@pytest.mark.parametrize("lattice", [(8, 4, 8, 8), (5, 6, 4, 7)])
def test_the_kernels_hold_a_bubble_open_as_plain_torch_does(action, lattice, device):
    """The first lattice is folded into the lanes, and the second is not."""
    start, ramp, found = warm_field(lattice, 1, device, spread=0.2), Ramp(action, 1, 1, lattice), []
    ramp.holds_all = True
    for backend in ("native", "torch"):
        with tl.backend(backend):
            ramp.hold(links := start.clone(), 1, True, draw(links))
        found.append(links)
    assert_close(*found, 1e-10)
    ramp.bubble = ramp.bubble.opened(0)
    ramp.hold(start, 1, True, draw(start))
    assert (start - found[0]).abs().max() > 1e-3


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
    lattice = (30, 4, 4, 4)
    start, ramp = warm_field(lattice, 2), Ramp(action, 1.0, 1, lattice)
    blocks = Blocks(lattice, ramp.sides, [7, 1, 0, 3])
    assert len(blocks.boxes) >= 2
    fields = blocks.cut(start)
    assert torch.equal(blocks.pasted(fields, start), start)
    before = action(fields)
    ramp.hold(fields, 16, False, blocks.draw(draw(start)))
    changes = (action(fields) - before).view(2, -1)
    assert changes.abs().min() > 1
    assert_close(changes.sum(1), action(blocks.pasted(fields, start)) - action(start), 1e-10)
    assert len(set(blocks.draw(draw(start)).replicas.tolist())) == len(fields)


def test_a_replica_gets_the_same_steps_in_any_batch():
    lattice, found = (28, 4, 4, 4), []
    start = tl.HeatBath(WILSON, 6).step(tl.State(tl.cold_start(lattice, 3)), tl.RandomStream(1, 3))
    works = tl.BubbleUpdates(WILSON, 1, 8, 2, 0)._round_trip(start[0], tl.RandomStream(2, 3))[1]
    sampler = tl.BubbleUpdates(WILSON, 1, 8, 2, float(works[..., 0].mean()), tries=2)
    for rows in ([0, 1, 2], [2]):
        found.append(sampler.step(tl.State(start[0].links[rows]), tl.RandomStream(3, rows)))
    (together, record), (alone, its_record) = found
    assert its_record["opened"] > 0
    assert torch.equal(together.links[2:], alone.links)
    assert record["holds"][2] == its_record["holds"][0]


@pytest.fixture(scope="module", params=[tl.GaugeAction(8.0), tl.GaugeAction(1.1, "dbw2")])
def ensemble(request):
    """Independent fields, their action, and the free energy of a bubble."""
    action, random = request.param, tl.RandomStream(1, 400)
    state = tl.State(tl.cold_start([4] * 4, 400).to(torch.complex64))
    state, _ = tl.Chain(*[tl.HeatBath(action, 1, 0, 2)] * 12).step(state, random)
    works = tl.BubbleUpdates(action, 1, 12, 1, 0)._round_trip(state, random)[1][:, 0]
    return action, state, free_energy(works[:, :1], works[:, 1:])


def pull_of_the_action(action, before, after):
    changes = action(after.links) - action(before.links)
    return float(changes.mean() / changes.std() * len(changes) ** 0.5)


@pytest.mark.parametrize(("offset", "most_holds"), [(0, 24), (1.5, 2)])
def test_bubbles_keep_the_distribution_with_any_settings(ensemble, offset, most_holds, monkeypatch):
    """The ramp is so short that it heats the field. The accept step must take all that out."""
    action, state, energy = ensemble
    monkeypatch.setattr(_bubbles, "_MOST_HOLDS", most_holds)
    sampler = tl.BubbleUpdates(action, 1, 2, 1, energy + offset, tries=6)
    moved, record = sampler.step(state, tl.RandomStream(2, 400))
    assert record["opened"].mean() > 0.15
    assert abs(pull_of_the_action(action, state, moved)) < 3


def test_that_test_fails_without_the_accept_step(ensemble):
    action, state, energy = ensemble
    moved, sampler = state, tl.BubbleUpdates(action, 1, 2, 1, energy)
    moved, _ = sampler._round_trip(moved, tl.RandomStream(2, 400))
    assert pull_of_the_action(action, state, moved) > 5


def test_opening_and_closing_agree_on_the_free_energy(ensemble):
    """Jarzynski's equality holds for each way alone, and for a ramp of any length."""
    action, state, energy = ensemble
    sampler = tl.BubbleUpdates(action, 1, 24, 16, 0)
    works = sampler._round_trip(state, tl.RandomStream(3, 400))[1][:, 0]
    for weights in ((energy - works[:, 0]).exp(), (-energy - works[:, 1]).exp()):
        error = (weights.std() ** 2 / len(weights) + 0.03**2) ** 0.5  # with that of `energy`
        assert abs(weights.mean() - 1) < 3 * error < 0.25


def test_tuning_says_where_the_heat_bath_is_the_faster():
    action, random = tl.GaugeAction(5.7), tl.RandomStream(1)
    state = tl.State(tl.cold_start([8] * 4).to(torch.complex64))
    state, _ = tl.HeatBath(action, 20).step(state, random)
    with pytest.warns(tl.TorchlatWarning, match="the heat bath alone is the faster"):
        tl.tune_bubbles(action, state, random)


def test_tuning_finds_settings_under_which_bubbles_open_and_close():
    action, random = tl.GaugeAction(1.1, "dbw2"), tl.RandomStream(1, 4)
    state = tl.State(tl.cold_start([6] * 4, 4).to(torch.complex64))
    state, _ = tl.HeatBath(action, 20).step(state, random)
    sampler, state = tl.tune_bubbles(action, state, random, radius=1.5)
    _, record = tl.Chain(*[sampler] * (24 // sampler.tries + 1)).step(state, random)
    assert 0.15 < record["opened"].mean() < 0.5
    assert 0.15 < record["opened"].sum() / record["holds"].sum() < 0.5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"radius": 0.5}, "at least 1"),
        ({"radius": float("nan")}, "radius"),
        ({"radius": 2.5}, "extents of at least 7"),
        ({"ramp": 0}, "ramp must lie"),
        ({"hold": 10**9}, "hold must lie"),
        ({"tries": -1}, "tries must lie"),
        ({"free_energy": float("inf")}, "finite"),
        ({"action": type("Own", (tl.GaugeAction,), {"__call__": print})(6.0)}, "subclass"),
    ],
)
def test_bad_settings_are_refused(change, message):
    settings = {"action": WILSON, "radius": 1, "ramp": 2, "hold": 2, "free_energy": 0} | change
    with pytest.raises(tl.InputError, match=message):
        tl.BubbleUpdates(**settings).step(tl.State(tl.cold_start([6] * 4)), tl.RandomStream(0))

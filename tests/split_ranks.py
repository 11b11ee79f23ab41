"""python tests/split_ranks.py DIRECTORY RANK is one of four ranks that compare split with whole.

The first writes what it has found to found.json.
"""

import json
import sys
from pathlib import Path

import torch
from helpers import warm_field
from torch import distributed

import torchlat as tl
from torchlat.lattice import shift, site_sum
from torchlat.samplers import draw_momenta

WILSON, DBW2 = tl.GaugeAction(6.0), tl.GaugeAction(1.1, "dbw2")
QUARKS = tl.FermionAction([4.0, 5.0], [4, 1], stout_steps=1, force_tolerance=1e-9)
BIAS = tl.BiasAction(tl.SmearedCharge(steps=3), lambda cv: 30 * cv**2)
NAMES = ["plaquette", "wilson_2x2", "wilson_3x1", "polyakov_re", "q", "q_improved", "q_plaquette"]
NAMES += ["energy", "q_slices", "energy_slices"]
# The first is two lattices on two ranks each. The last cannot be folded into lanes.
SPLITS = {
    "2x1x1x1": ([16, 4, 4, 4], [2, 1, 1, 1]),
    "2x1x1x2": ([8, 4, 4, 16], [2, 1, 1, 2]),
    "1x4x1x1": ([3, 16, 3, 3], [1, 4, 1, 1]),
}


def own_action(links):
    across = shift(links[:, 1], 0, 3) @ shift(shift(links[:, 3], 3, -1), 1).mH @ links[:, 0]
    return site_sum(across.real**2) + site_sum(tl.plaquette_density(links) ** 2)


def forces(links):
    functions = [WILSON, DBW2, BIAS, own_action, tl.SmearedCharge(steps=1, improved=True)]
    functions += [
        lambda u: DBW2(tl.stout(u, 0.1, 2)),
        lambda u: site_sum(tl.charge_density(u) ** 2),
    ]
    functions += [lambda u: tl.clover_charge(tl.wilson_flow(1.01 * u, 0.1, 0.1))]
    return [x for f in functions for x in (f(links), tl.link_derivative(f, links))]


def measurements(links):
    return [*tl.measure(links, NAMES, [0, 3]).values(), tl.wilson_flow(links, 0.2, 0.1)]


def trajectory(links):
    random, levels = tl.RandomStream(3, 2), [tl.Level([BIAS], "leapfrog", 2), tl.Level([DBW2])]
    state, info = tl.HMC(levels, length=0.1).step(tl.State(links), random)
    return [draw_momenta(links, random), state.links, info["delta_h"].exp(), info["cv_path"]]


def single_precision(links):
    hmc = tl.HMC([DBW2, BIAS], "leapfrog", 1, 0.05, force_dtype=torch.complex64)
    momenta = draw_momenta(links, tl.RandomStream(3, 2))
    return [*hmc.trajectory(links, momenta), tl.stout(links.to(torch.complex64), 0.1, 3)]


def quarks(links):
    random, operator = tl.RandomStream(4, 2), tl.Staggered(links, 4.0)
    state, info = tl.HMC([WILSON, QUARKS], "leapfrog", 1, 0.02).step(tl.State(links), random)
    found = [tl.fermions.condensate(operator, random), tl.fermions.pion_correlator(operator)]
    return [state.links, info["delta_h"].exp(), *found]


def in_plain_torch(links):
    with tl.backend("torch"):
        random, source = tl.RandomStream(5, 2), links[:, 0, ..., 0]
        hmc = tl.HMC([DBW2, tl.SmearedCharge(steps=1)], "leapfrog_position", 1, 0.05)
        state, info = hmc.step(tl.State(links), random)
        solved = tl.Staggered(links, 30.0).solve(source)
        return [state.links, info["delta_h"].exp(), solved[:, None, ..., None]]


def largest_error(split, work, links):
    """Of fields it includes the halo."""
    expected = work(links)
    with split:
        found = work(split.cut(links))
    expected = [split.cut(x) if x.ndim > 6 else x for x in expected]
    errors = [(a - b).abs().max() / b.abs().max() for a, b in zip(found, expected, strict=True)]
    return max(split._gather(float(torch.stack(errors).max().nan_to_num(1))))


def files(split, links, folder):
    """Written whole and read in parts, and the other way round."""
    same = []
    for ending in ("nersc", "ildg"):
        whole, parts = (folder / kind / f"field.{ending}" for kind in ("whole", "parts"))
        for path in (whole, parts):
            path.parent.mkdir(parents=True, exist_ok=True)
        tl.save(whole, links)
        with split:
            same.append(torch.equal(tl.load(whole), split.cut(links)))
            tl.save(parts, split.cut(links))
        same.append(torch.equal(tl.load(parts), links))
        split._gather(None)
        if split._number == 0:
            data = bytearray(parts.read_bytes())
            data[len(data) // 2] ^= 1
            parts.write_bytes(data)
        split._gather(None)
        same.append("checksum" in refusal(split, lambda _, path=parts: tl.load(path)))
    return all(split._gather(all(same)))


def refusal(split, work):
    with split:
        try:
            work(tl.hot_start(split.lattice, tl.RandomStream(0)))
        except tl.InputError as error:
            return str(error)
    return ""


def stepped(sampler):
    return lambda links: sampler.step(tl.State(links), tl.RandomStream(0))


REFUSED = {
    "a local bias": tl.LocalBias({1: torch.exp}),
    "local updates": stepped(tl.LocalUpdates(DBW2, tl.LocalBias({1: torch.exp}))),
    "an open boundary": tl.open_boundary,
    "the parity flip": stepped(tl.ParityFlip()),
    "the whole determinant": QUARKS,
    "tempering on a defect": lambda links: tl.space_ladder(WILSON, links, 1),
    "the building of a bias": lambda _: tl.build_bias(WILSON, [12, 4, 4, 4]),
    "a second derivative": lambda links: tl.link_derivative(WILSON, links, create_graph=True),
    "the format milc": lambda links: tl.save("field.milc", links),
    "differs between the ranks": stepped(tl.HMC(lambda u: u.real.flatten(1).sum(1))),
    "links are slabs": lambda links: tl.plaquette(links[:, :, :4]),
    "a sweep of Own": stepped(tl.HeatBath(type("Own", (tl.GaugeAction,), {"__call__": abs})(6))),
}


def walls_hold(split, links):
    """What each rank has changed in the action of its slab adds up to the change of the whole.

    Two ranks that moved links of one loop would break that. Every link must move some time.
    """
    errors, random, moved = [], tl.RandomStream(6, 2), torch.zeros(())
    bubbles = tl.BubbleUpdates(WILSON, 1, 4, 1, [0, 0])._forced_trip
    for action in [WILSON, DBW2] * (1 + 4 * len(split._axes) ** 2):
        with split:
            after = split.whole(stepped_by(tl.HeatBath(action).step, split.cut(links), random))
        errors.append(sum_rule(split, action, links, after))
        moved = moved + (after - links).abs().amax((-2, -1))
    if split.size > 2:
        return max(errors), float(moved.min())
    with split:
        after = split.whole(stepped_by(bubbles, split.cut(links), random))
    return max(*errors, sum_rule(split, WILSON, links, after)), float(moved.min())


def stepped_by(step, links, random):
    return step(tl.State(links), random)[0].links


def sum_rule(split, action, before, after):
    alone, box = before.clone(), zip(split._origin, split._sides, strict=True)
    own = (slice(None), slice(None), *(slice(x, x + n) for x, n in box))
    alone[own] = after[own]
    changes = split._total(action(alone) - action(before))
    return float((changes / (action(after) - action(before)) - 1).abs().max())


def mean_plaquettes(split, action):
    """Of independent fields, after so many sweeps from a cold start."""
    random, sampler = tl.RandomStream(7 + split._first, 16), tl.HeatBath(action, 2, 0, 1)

    def plaquettes():
        state, series = tl.State(tl.cold_start(split.lattice, 16, dtype=torch.complex64)), []
        for _ in range(36):
            state = sampler.step(state, random)[0]
            series.append(tl.plaquette(state.links))
        return torch.stack(series[20:]).mean(0).tolist()

    with split:
        found = plaquettes()
    random = tl.RandomStream(8, 16)
    return found, plaquettes()


if __name__ == "__main__":
    folder, rank = Path(sys.argv[1]), int(sys.argv[2])
    torch.set_num_threads(1)
    distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=4)
    found = {}
    for name, (lattice, parts) in SPLITS.items():
        split, links = tl.Split(lattice, parts, timeout=120), warm_field(lattice, 2)
        works = [forces, measurements, trajectory, single_precision]
        works += [quarks] * (min(lattice) > 3) + [in_plain_torch] * (name == "2x1x1x1")
        works += [lambda _, lattice=lattice: [tl.hot_start(lattice, tl.RandomStream(1))]]
        found[name] = {work.__name__: largest_error(split, work, links) for work in works}
        found[f"walls of {name}"] = walls_hold(split, links)
        found[f"files of {name}"] = files(split, links[:1], folder / name / str(split._first))
    split = tl.Split([12, 4, 4, 4], [2, 1, 1, 1])
    found["refused"] = {name: refusal(split, work) for name, work in REFUSED.items()}
    own = mean_plaquettes(split, DBW2 if split._first else WILSON)
    distributed.all_gather_object(everyone := [None] * 4, own)
    found["plaquettes"] = everyone[::2]
    if rank == 0:
        (folder / "found.json").write_text(json.dumps(found))

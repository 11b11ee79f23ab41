"""Errors that hold: an estimate is near the truth, or says that it may not be."""

import numpy as np
import pytest
import torch
from helpers import autoregressive, pull
from hypothesis import given, strategies

import torchlat as tl
from torchlat.analysis import exact_u1, integer_charges, lasting_changes, sector_changes
from torchlat.recipe._reading import load_recipe
from torchlat.report._display import headline, result_rows
from torchlat.report._sampling import Sampling, doubted_if_few_changes
from torchlat.report._summary import summarise

SU3 = {"lattice": "12^4", "beta": 6, "measure.observables": []}


def summary_of(columns, core_seconds=1.0, **keys):
    recipe = load_recipe(SU3 | {"replicas": len(columns["q"])} | keys)
    status = {"seconds": {"measure": 1.0}, "core_seconds": {"measure": core_seconds}}
    return summarise(recipe, columns, status, None)


def diffusing(tau_int, shape, seed=0):
    """Integer charges with <Q^2> = 2 + 1/12, whose squares have about this tau_int."""
    return (np.sqrt(2) * autoregressive(2 * tau_int, shape, seed)).round()


@pytest.fixture(scope="module", params=["plain", "metad", "ptmetad"])
def batch(request, tmp_path_factory):
    """96 U(1) replicas from Q = 0, each 200 tau_int long, and that tau_int."""
    folder, plain = tmp_path_factory.mktemp("batch"), request.param == "plain"
    keys = {"algorithm": request.param, "lattice": [12, 12], "beta": 3.7 if plain else 4.2}
    keys |= {"replicas": 96, "steps": 1700, "rounds": 4, "thermalisation": 20, "log_every": 10**6}
    if not plain:
        grid = tl.GridBias(-5, 5, 500, interpolation="cubic")
        exact = exact_u1.cv_log_density(keys["lattice"], keys["beta"], grid.grid.numpy())
        tl.save_bias(folder / "bias.json", tl.detrend(grid.with_values(torch.tensor(exact))))
        keys["bias.file"] = folder / "bias.json"
    keys |= {"measure.observables": ["plaquette"], "out": folder / "run"}
    run = tl.run_recipe("u1_metropolis", keys)
    return run, run.summary["observables"]["q2"]["tau_int"]


def test_reliable_estimates_are_right_and_long_runs_are_reliable(batch):
    """A small version of tools/studies/error_study.py."""
    (run, tau), pulls, long = batch, [], []
    exact = exact_u1.charge_squared(run.recipe.lattice, run.recipe.beta)
    assert 200 * tau <= run.summary["steps"]
    for replicas, length in [(1, 20), (1, 50), (1, 200), (2, 100), (8, 30), (8, 200)]:
        for rows in np.arange(96).reshape(-1, replicas):
            steps = round(length * tau / replicas)
            part = {name: values[rows, :steps] for name, values in run.measurements.items()}
            q2 = Sampling(run.recipe, part).q2
            pulls += [(q2.mean - exact) / q2.error] if q2.reliable else []
            long += [q2.reliable] * (length == 200)
            assert q2.reliable or q2.more_steps > 0
    assert np.mean(long) >= 0.9
    # 2% of them, and three times the scatter of such a count.
    assert np.sum(np.abs(pulls) > 3) <= 0.02 * len(pulls) + 3 * np.sqrt(0.02 * len(pulls))
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.35)


def test_the_steps_that_a_short_run_asks_for_mostly_suffice(batch):
    (run, tau), cured = batch, []
    for replica in range(40):
        short = run.part(last=round(40 * tau), replicas=[replica]).summary
        if more := short["observables"]["q2"]["more_steps"]:
            assert any(f"steps={short['steps'] + more}" in text for text in short["warnings"])
            assert short["core_seconds_per_sample"] is None
            longer = run.part(last=short["steps"] + more, replicas=[replica]).summary
            cured.append((longer["observables"]["q2"]["reliable"], longer["steps"] / tau))
    reliable, lengths = np.transpose(cured)
    assert reliable.mean() > 0.6
    assert 100 < np.median(lengths) < 300


def test_a_slow_mode_enters_the_error_of_what_couples_to_it():
    """The sector gives 4% of this plaquette's variance, and 62% of its mean's."""
    errors, means, choices = [], [], np.random.default_rng(0)
    for q in diffusing(20, (100, 1, 5000)):
        plaquette = choices.normal(size=q.shape) + 0.07 * (q**2 - 25 / 12)
        found = summary_of(
            {"q": q, "plaquette": plaquette}, **{"measure.observables": ["plaquette"]}
        )
        entry = found["observables"]["plaquette"]
        means.append(entry["mean"])
        errors.append((entry["error"], tl.gamma_method(plaquette).error))
    ours, wolffs = np.mean(errors, 0) / np.std(means)
    assert ours == pytest.approx(1, abs=0.2)
    assert wolffs < 0.8


def test_swaps_do_not_hide_that_two_fields_are_slow():
    fields, choices = diffusing(300, (2, 1, 2000)), np.random.default_rng(1)
    held = choices.integers(2, size=fields.shape[1:])
    q, other = np.where(held, *fields[::-1]), np.where(held, *fields)
    found = summary_of({"q": q, "q_biased": other, "field": 1.0 * held}, algorithm="ptmetad")
    assert found["observables"]["q2_integer"]["problem"] == "too short"


def test_many_short_replicas_remember_their_common_start():
    settled = autoregressive(5, (400, 200))
    assert tl.gamma_method(settled).reliable
    unsettled = settled + 2 * np.exp(-np.arange(200) / 5)
    found = tl.gamma_method(unsettled)
    assert pull(found, 0) > 3
    assert (found.problem, found.more_steps > 200) == ("remembers its start", True)
    assert tl.gamma_method(unsettled[:, 40:]).reliable


@pytest.mark.parametrize(("heavy", "excess"), [(1, 25), (1, 1000), (100, 25), (10, 8)])
def test_a_few_heavy_weights_are_not_reliable(heavy, excess):
    """The heavy samples are one field, which a sampler has repeated."""
    values, logs = np.random.default_rng(0).normal(size=1000), np.zeros(1000)
    values[500 : 500 + heavy], logs[500 : 500 + heavy] = 1.29, excess
    found = tl.reweighted_mean(values, logs)
    assert (found.problem, found.more_steps > 1000) == ("uneven weights", True)
    assert found.error > 0.09


def test_reliable_weighted_means_cover_the_truth():
    choices, pulls = np.random.default_rng(0), []
    for shift in np.linspace(0.5, 3.5, 600):
        x = choices.normal(shift, 1, 1000)
        found = tl.reweighted_mean(x, -shift * x)
        pulls.append(pull(found, 0) if found.reliable else np.nan)
    reliable = np.isfinite(pulls)
    assert reliable[:100].mean() >= 0.9  # these keep over a third of their samples
    assert np.mean(np.array(pulls)[reliable] > 3) <= 0.02


def test_doubt_passes_to_all_that_is_derived():
    q, times = diffusing(1, (1, 2000)), range(5)
    keys = {"measure.gradient_flow": {"time": 4, "interval": 1}}

    def entries(energy_tau, q):
        energy = 1 + 0.01 * autoregressive(energy_tau, q.shape)
        columns = {f"energy_flow{t}": energy * 0.1 / max(t, 1) for t in times}
        columns |= {f"q_flow{t}": q for t in times}
        return summary_of(columns | {"q": q}, **keys)["observables"]

    assert all(entry["reliable"] for entry in entries(1, q).values())
    doubtful = {name for name, entry in entries(100, q).items() if not entry["reliable"]}
    assert doubtful == {
        "t0",
        "w0",
        "w0sq_over_t0",
        "q2_t0",
        "t0sq_chi_t0",
        "t0sq_chi",
        "chi_quarter_mev",
    } & {*entries(1, q)}
    frozen = entries(1, 0 * q + 1)
    assert frozen["t0"]["problem"] == "sectors not sampled"
    assert frozen["t0sq_chi"]["problem"] == frozen["q2_t0"]["problem"] == "frozen"


@pytest.mark.parametrize(("factor", "charged"), [(None, 2), (1.3, 5), (0.9, 0)])
def test_one_integer_charge_serves_the_susceptibility_and_the_changes(factor, charged):
    q = np.random.default_rng(0).normal(0, 0.02, (1, 200))
    q[0, [20, 60, 100, 140, 180]] = 0.45, -0.52, 0.48, 0.53, -0.44
    found = summary_of({"q": q}, **{"measure.charge_factor": factor})
    assert found["observables"]["q2_integer"]["mean"] == pytest.approx(charged / 200)
    assert (found["sector_changes"], found["lasting_changes"]) == (2 * charged, 0)
    assert headline(found).startswith(f"0 lasting of {2 * charged} changes of sector")
    assert np.count_nonzero(integer_charges(q, factor)) == charged


def test_lasting_changes_are_the_steps_of_the_random_walk():
    choices = np.random.default_rng(0)
    steps = choices.choice([-1, 0, 1], (8, 20000), p=[0.002, 0.996, 0.002])
    walk, blips = steps.cumsum(1), choices.random(steps.shape) < 0.005
    assert sector_changes(walk + blips) > 3 * np.count_nonzero(steps)
    assert lasting_changes(walk + blips) == pytest.approx(np.count_nonzero(steps), rel=0.1)
    assert lasting_changes([0] * 99 + [1] * 5) == 1
    assert lasting_changes([0, 1] * 50, [0, 1] * 50) == 0


@pytest.mark.parametrize("every", [1, 300, 1000])
def test_lasting_changes_do_not_depend_on_how_often_the_charge_is_measured(every):
    steps = np.random.default_rng(0).choice([-1, 0, 1], (8, 300000), p=[0.002, 0.996, 0.002])
    seen = steps.cumsum(1)[:, ::every]
    assert lasting_changes(seen) == pytest.approx(np.count_nonzero(steps), rel=0.1)


def test_one_wide_jump_is_not_enough_changes():
    q = np.repeat([[2.0, -2.0]], 1000, axis=1)
    found = summary_of({"q": q})
    assert headline(found).startswith("1 changes of sector, worth 16 lasting ones")
    assert not found["observables"]["q2_integer"]["reliable"]


@pytest.mark.parametrize(
    ("lasting", "changes", "enough"), [(16, 9, False), (9, 50, False), (10, 10, True)]
)
def test_an_estimate_that_passes_all_else_needs_ten_changes_that_last(lasting, changes, enough):
    passing = tl.Estimate(2.0, 0.1, 1.0, 0.1)
    found = doubted_if_few_changes(passing, lasting, changes, 1000)
    assert passing.reliable
    assert (found.reliable, found.more_steps is None) == (enough, enough)


@given(strategies.lists(strategies.integers(-3, 3), min_size=1, max_size=60))
def test_lasting_changes_do_not_depend_on_the_direction_of_time_or_charge(charges):
    count, q = lasting_changes(charges), np.array(charges)
    assert count == lasting_changes(q[::-1]) == lasting_changes(5 - q) <= np.sum(np.diff(q) ** 2)


@pytest.mark.parametrize("algorithm", ["plain", "metad"])
def test_the_cost_of_a_sample_gives_the_scatter_of_the_mean(algorithm):
    choices, costs, means = np.random.default_rng(0), [], []
    for q in diffusing(3, (150, 1, 3000)):
        logs = choices.normal(0, 1, q.shape)
        found = summary_of({"q": q, "log_weight": logs}, 60.0, algorithm=algorithm)
        costs.append(found["core_seconds_per_sample"])
        means.append(found["observables"]["q2_integer"]["mean"])
    assert np.var(means) == pytest.approx(np.var(q**2) * np.mean(costs) / 60, rel=0.35)
    changes, lasting = found["sector_changes"], found["lasting_changes"]
    assert headline(found).startswith(f"{changes} changes of sector, worth {lasting} lasting ones")


def test_failed_solves_cost_their_own_measurements_only():
    q, condensate = diffusing(0.5, (1, 1200)), 0.4 + 0.01 * autoregressive(0.5, (1, 1200), 1)
    condensate[0, [3, 50, 51, 900]] = np.nan
    found = summary_of(
        {"q": q, "condensate": condensate}, **{"fermions.mass": 0.1, "update": "hmc"}
    )
    entry = found["observables"]["condensate"]
    assert entry["mean"] == pytest.approx(np.nanmean(condensate))
    assert entry["error"] == pytest.approx(0.01 / np.sqrt(1200), rel=0.15)
    assert result_rows(found)[1][-1] == "measurements failed"


def test_masked_entries_are_left_out_or_refused():
    values = autoregressive(2, (2, 2000))
    hidden = np.random.default_rng(0).random(values.shape) < 0.2
    masked = np.ma.masked_array(np.where(hidden, np.inf, values), hidden)
    kept = [row[~gaps] for row, gaps in zip(values, hidden, strict=True)]
    assert tl.gamma_method(masked) == tl.gamma_method(list(masked)) == tl.gamma_method(kept)
    halves = [row / 2 for row in kept]
    assert tl.reweighted_mean(values, masked / 2) == tl.reweighted_mean(kept, halves)
    assert tl.effective_sample_size(masked) == tl.effective_sample_size(kept)
    assert sector_changes(np.ma.masked_equal([0, 5, 0, 1], 5)) == 1
    refusing = [
        lambda: integer_charges(masked),
        lambda: tl.gamma_method(np.ma.masked_all(5)),
        lambda: tl.analysis.flow_scale(range(4), masked.reshape(-1, 4)),
        lambda: tl.analysis.fit_power_law([1, 2, 3], np.ma.masked_equal([1, 2, 3], 2), [1] * 3),
    ]
    for call in refusing:
        with pytest.raises(tl.InputError, match="masked"):
            call()


def test_a_part_of_a_run_keeps_its_intervals_and_refuses_an_empty_choice(tmp_path):
    keys = {"lattice": [4, 4], "beta": 1, "replicas": 3, "steps": 20, "thermalisation": 1}
    keys |= {"measure.custom.own": {"target": tl.plaquette, "every": 4}, "out": tmp_path}
    run = tl.run_recipe(keys)
    part = run.part(first=5, replicas=[2, 0])
    assert np.array_equal(part.series("q"), run.series("q")[[2, 0], 8:])
    wanted = run.series("plaquette")[[2, 0], 8::4].mean()
    assert part.summary["observables"]["own"]["mean"] == pytest.approx(wanted)
    for wrong, cause in (({"first": 17}, "none of the 20"), ({"replicas": [3]}, "below 3")):
        with pytest.raises(tl.InputError, match=cause):
            run.part(**wrong)

import math

import numpy as np
import pytest
import torch
from helpers import assert_close, exact_bias, pull

import torchlat as tl
from torchlat.bias._detrend import keep_barriers, maxima
from torchlat.building._bottlenecks import deepen_bottlenecks
from torchlat.building._umbrella import UmbrellaBuilder, Windows
from torchlat.building._volume import scale_to_volume


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def slope(bias, cv):
    cv = cv.clone().requires_grad_()
    return torch.autograd.grad(bias(cv).sum(), cv)[0]


def draw(grid, log_density, random, count):
    """Independent samples from each row of a density on a grid."""
    cumulative = torch.softmax(log_density, -1).cumsum(-1)
    return grid[torch.searchsorted(cumulative, random.uniform(count)).clamp(max=len(grid) - 1)]


def test_linear_interpolation_and_walls():
    bias = tl.GridBias(-1, 1, 2, wall=10, values=[3, 1, 2])
    cv = tensor(-1.5, -1, -0.25, 0.5, 1, 3)
    assert bias(cv).tolist() == [5.5, 3, 1.5, 1.5, 2, 42]
    assert slope(bias, cv[[0, 2, 3, 5]]).tolist() == [-10, -2, 1, 40]
    assert bias(tensor(math.nan)).isnan()


def test_cubic_interpolation_has_a_continuous_force():
    bias = tl.GridBias(-1, 1, 40, interpolation="cubic")
    bias = bias.with_values(torch.sin(3 * bias.grid))
    assert_close(bias(bias.grid), bias.values, 1e-14)
    assert (slope(bias, bias.grid + 1e-10) - slope(bias, bias.grid - 1e-10)).abs().max() < 1e-6
    assert_close(bias(tensor(0.123)), math.sin(0.369), 1e-4)


def test_deposits():
    def gaussian(centre):
        return 0.05 * torch.exp(-0.5 * ((bias.grid - centre) / 0.1) ** 2)

    bias = tl.GridBias(-3, 3, 300)
    tl.Metadynamics(0.05, 0.1).deposit(bias, tensor(0.713, 5.0, math.nan))
    first = gaussian(0.713) + gaussian(-0.713)
    assert_close(bias.values, first, 1e-12)
    factor = torch.exp(-bias(tensor(0.7)) / 0.02)
    tl.Metadynamics(0.05, 0.1, well_tempered=0.02, symmetric=False).deposit(bias, tensor(0.7))
    assert_close(bias.values, first + factor * gaussian(0.7), 1e-12)


def test_even_visits_raise_the_bias_evenly_up_to_its_ends():
    bias = tl.GridBias(-1, 1, 100)
    tl.Metadynamics(0.05, 0.1).deposit(
        bias, torch.linspace(-0.999, 0.999, 1000, dtype=torch.float64)
    )
    assert bias.values.std() < 1e-9 * bias.values.mean()


@pytest.mark.parametrize("well_tempered", [None, 4.0])
def test_a_growing_bias_finds_its_limit_and_reweights_correctly(well_tempered):
    target, bias = exact_bias(20), tl.GridBias(-5, 5, 1000)
    growth, random, cvs, logs = (
        tl.Metadynamics(0.05, 0.08, well_tempered),
        tl.RandomStream(0),
        [],
        [],
    )
    for _ in range(1500):
        cvs.append(draw(bias.grid, (target.values - bias.values)[None], random, 16)[0])
        logs.append(growth.log_weight(bias, cvs[-1]))
        growth.deposit(bias, cvs[-1])
    share, inner = well_tempered / (1 + well_tempered) if well_tempered else 1, bias.grid.abs() < 3
    assert (bias.values - share * target.values)[inner].std() < 0.25
    found = tl.reweighted_mean(torch.stack(cvs, 1) ** 2, torch.stack(logs, 1))
    assert pull(found, (torch.softmax(target.values, 0) * target.grid**2).sum().item()) < 3.5


def test_the_parametric_fit_recovers_its_parameters():
    truth = tl.ParametricBias(-0.3, [-7.0, 0.8], [1.19, 2.38])
    grid = tl.GridBias(-6, 6, 600)
    fitted = tl.ParametricBias.fit(grid.with_values(truth(grid.grid) + 5), terms=2)
    for name in "abf":
        assert_close(getattr(fitted, name), getattr(truth, name), 1e-6)


@pytest.mark.parametrize("method", ["parabola", "ssa", "piecewise"])
def test_detrending_levels_the_sectors_and_keeps_the_barriers(method):
    """The ideal bias at L = 32 has barriers of 19.1 and an ESS of 0.18."""
    exact = exact_bias(32)
    flat, inner = tl.detrend(exact, method), exact.grid.abs() < 4
    peaks = flat.values[maxima(flat)][1:-1]
    assert len(peaks) >= 7
    assert peaks.max() - peaks.min() < 0.25
    assert flat.values[inner].min() == pytest.approx(-19.1, abs=0.15)
    sampled, weights = torch.softmax(exact.values - flat.values, 0), flat.values.exp()
    assert (sampled @ weights) ** 2 / (sampled @ weights**2) == pytest.approx(0.18, abs=0.01)


def test_three_barriers_are_enough_to_know_the_rest():
    whole = exact_bias(32)
    widened = keep_barriers(tl.GridBias(-3.4, 3.4, 680, values=whole.values[160:841]), None)
    assert widened.cv_max >= 8
    assert (widened(whole.grid) - tl.detrend(whole, "piecewise").values).std() < 0.3


def test_rounding_does_not_decide_whether_a_wide_top_can_be_detrended():
    grid = torch.linspace(-1.2, 1.2, 241, dtype=torch.float64)
    top = -3 * (grid**2 - 0.3) ** 2
    left, right = (tl.GridBias(-1.2, 1.2, 240, values=top + tilt * grid) for tilt in (-1e-9, 1e-9))
    assert len(maxima(left)) == len(maxima(right)) == 1
    assert (keep_barriers(left, 3).values - keep_barriers(right, 3).values).abs().max() < 1e-3


def test_umbrella_windows_learn_a_barrier_they_never_cross():
    exact, random = exact_bias(32, interpolation="cubic"), tl.RandomStream(1, 8)
    empty = tl.GridBias(-1.15, 1.15, 230, interpolation="cubic")
    builder = UmbrellaBuilder(empty, Windows.spread(8, 1.15), 0.05, 4)
    grid, potential = builder.bias.grid, builder.potential(torch.arange(8))
    for _ in range(200):
        builder.observe(
            draw(grid, exact(grid) - potential(grid[:, None].expand(-1, 8)).T, random, 4)
        )
    assert builder.error < 0.3
    assert (builder.estimate.values - exact(grid))[grid.abs() < 0.96].std() < 0.3


def log_peaks(cv, centres, weights, width):
    """ln of a sum of Gaussians, with its highest value at 0."""
    distances = (cv[:, None] - torch.as_tensor(centres)) / width
    values = (torch.as_tensor(weights).double().log() - distances**2 / 2).logsumexp(1)
    return values - values.max()


def test_unbiased_samples_fix_the_peak_that_no_window_resolves():
    empty, random = tl.GridBias(-1, 1, 1000, interpolation="cubic"), tl.RandomStream(2)
    builder = UmbrellaBuilder(empty, Windows.spread(3, 1.0), 0.02, 1)
    builder.observe_unbiased(0.02 * random.normal(20000)[0])
    builder.observe_unbiased(torch.full([5000], 0.8))  # a field that has left its sector
    builder.observe(torch.full([3, 1], np.nan))
    cv = torch.tensor([0.0, 0.02, 0.04]).double()
    assert builder.estimate(cv).diff().tolist() == pytest.approx([-0.5, -1.5], abs=0.1)


@pytest.mark.parametrize("ratio", [2, 7, 16])
def test_a_large_lattice_is_a_sum_of_small_ones(ratio):
    small, chance = tl.GridBias(-1, 1, 1000), 1e-5
    weights = [chance, 1 - 2 * chance, chance]
    small = small.with_values(log_peaks(small.grid, [-0.8, 0, 0.8], weights, 0.04))
    large = scale_to_volume(small, ratio, [])
    weights = [ratio * chance, 1 - 2 * ratio * chance, ratio * chance]
    expected = log_peaks(large.grid, [-0.8, 0, 0.8], weights, 0.04 * ratio**0.5)
    assert (large.values - expected)[large.grid.abs() < 0.9].abs().max() < 0.01


def test_the_noise_of_the_cv_grows_with_any_ratio_of_volumes():
    small = tl.GridBias(-1, 1, 1000)
    large = scale_to_volume(small.with_values(-((small.grid / 0.1) ** 2) / 2), 2.44, [])
    assert large(torch.tensor([0.3])).item() == pytest.approx(-4.5 / 2.44, abs=1e-3)


def test_the_next_sector_is_moved_to_where_the_large_lattice_has_it():
    small = tl.GridBias(-1, 1, 1000)
    small = small.with_values(log_peaks(small.grid, [-0.78, 0, 0.78], [1e-4, 1, 1e-4], 0.02))
    large = scale_to_volume(small, 4, [0.84, 0.88, 0.01, 1.7])  # two are of other sectors
    cv, values = large.grid[large.grid > 0.6], large.values[large.grid > 0.6]
    assert cv[values.argmax()].item() == pytest.approx(0.86, abs=0.01)
    assert large(torch.tensor([0.1])).item() == pytest.approx(-3.125, abs=1e-3)


def test_deepening_makes_rare_instantons_commoner_and_leaves_the_sectors_alone():
    small, ratio, noise = tl.GridBias(-1, 1, 1000), 16, 0.0125
    x = small.grid
    instantons = -17 + 6 * (-x.abs() / 0.08).exp()
    peaks = log_peaks(x, [-0.85, 0, 0.85], [1e-3, 1, 1e-3], noise)
    small = small.with_values(torch.logaddexp(peaks, instantons))
    large = scale_to_volume(small, ratio, [])
    flat = keep_barriers(large, 2)
    deep = keep_barriers(deepen_bottlenecks(large, small, ratio, 0.5), 2)

    def total_and_crossing_time(bias):
        """From the joint density of the CV and the charge of one of the small lattices."""
        cv = large.grid[large.grid.abs() < 0.85]
        others = (cv[:, None] - x) ** 2 / (2 * (ratio - 1) * noise**2)
        potential = bias(cv) - bias(torch.zeros(1))
        weight = (small.values - others - potential[:, None]).exp().sum(0)
        total = (large(cv) - potential).exp().sum()
        return total, (total / weight[(x > 0.06) & (x < 0.68)]).sum()

    (before, slow), (after, fast) = map(total_and_crossing_time, (flat, deep))
    assert after / before == pytest.approx(2, abs=0.05)
    assert slow / fast > 1.5
    sectors = torch.tensor([0.0, 0.05, 0.85, 1.7]).double()
    assert (deep(sectors) - flat(sectors)).diff().abs().max() < 0.02


def test_a_bias_with_no_barrier_is_not_deepened():
    small = tl.GridBias(-1, 1, 200)
    small = small.with_values(-((small.grid / 0.2) ** 2))
    large = scale_to_volume(small, 4, [])
    assert torch.equal(deepen_bottlenecks(large, small, 4, 0.5).values, large.values)


@pytest.mark.parametrize(
    "make",
    [
        lambda: tl.GridBias(1, -1),
        lambda: tl.GridBias(bins=2, values=[0, np.nan, 0]),
        lambda: tl.Metadynamics(height=-1),
        lambda: tl.detrend(tl.GridBias(), "piecewise"),
    ],
)
def test_impossible_biases_are_refused(make):
    with pytest.raises(tl.InputError):
        make()

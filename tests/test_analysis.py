import numpy as np
import pytest
from helpers import autoregressive, pull

import torchlat as tl
from torchlat import analysis

# beta, t0 / a^2 from the clover, and its error: the DBW2 table of arXiv:2307.04742.
PAPER_T0 = np.array(
    [
        [1.04, 1.10, 1.15, 1.16, 1.17, 1.18, 1.19, 1.20, 1.21, 1.22, 1.23, 1.24, 1.25],
        [3.647, 4.684, 5.751, 5.962, 6.234, 6.470, 6.726, 7.000, 7.248, 7.588, 7.844, 8.165, 8.515],
        [0.003, 0.006, 0.010, 0.009, 0.008, 0.014, 0.010, 0.015, 0.016, 0.024, 0.024, 0.023, 0.028],
    ]
)


@pytest.mark.parametrize("tau_int", [0.5, 3, 20])
def test_errors_cover_the_truth(tau_int):
    found = [tl.gamma_method(series) for series in autoregressive(tau_int, (200, 4, 3000))]
    assert np.std([e.mean / e.error for e in found]) == pytest.approx(1, abs=0.15)
    assert np.mean([e.tau_int for e in found]) == pytest.approx(tau_int, rel=0.05)
    assert (
        0.4 < np.std([e.tau_int for e in found]) / np.mean([e.tau_int_error for e in found]) < 1.3
    )
    assert all(e.reliable for e in found)


def test_agreement_with_pyerrors():
    pyerrors = pytest.importorskip("pyerrors")
    series = autoregressive(6, (3, 5000))
    theirs = pyerrors.Obs(list(series), ["e|r0", "e|r1", "e|r2"])
    theirs.gamma_method(S=1.5)
    ours = tl.gamma_method(series)
    assert ours.error == pytest.approx(theirs.dvalue, rel=0.02)
    assert ours.tau_int == pytest.approx(theirs.e_tauint["e"], rel=0.03)


def test_a_weak_slow_mode_is_found_with_its_window():
    slow = autoregressive(70, (16, 20000))
    series = autoregressive(0.5, slow.shape, seed=1) + 0.1 * slow
    assert tl.gamma_method(series).tau_int < 0.8
    found = tl.gamma_method(series, slow_window=tl.gamma_method(slow).window)
    assert found.tau_int == pytest.approx((0.5 + 0.7) / 1.01, rel=0.2)


def test_frozen_short_and_disagreeing_series_are_flagged():
    for series in (np.full(100, 0.1), np.array([[0] * 100, [1] * 100])):
        found = tl.gamma_method(series)
        assert (found.frozen, found.reliable, found.tau_int) == (True, False, 100)
        assert np.isnan(found.error)
    assert tl.gamma_method(autoregressive(200, (1000,))).problem == "too short"
    assert not tl.gamma_method(autoregressive(1, (2, 1000)) + np.array([[0], [1]])).reliable
    with pytest.raises(tl.InputError, match="NaN"):
        tl.gamma_method([1, np.nan])


def test_reweighting_a_shifted_gaussian():
    x = autoregressive(2, (8, 20000)) + 0.7
    logs = -0.7 * x + 5000  # the constant would overflow a plain exponential
    assert pull(tl.reweighted_mean(x**2, logs), 1) < 3
    assert pull(tl.reweighted_mean(x, logs), 0) < 3
    assert tl.effective_sample_size(logs) == pytest.approx(np.exp(-0.49), rel=0.02)


def test_swaps_of_frozen_fields_are_not_changes_of_sector():
    charges = [0, 0.9, 0.05, 0.95, 0.5, 0.9, 1.0]
    assert analysis.sector_changes(charges) == 3
    assert analysis.sector_changes(charges, [0, 1, 0, 1, 0, 1, 0]) == 1


@pytest.mark.parametrize(("kind", "exact"), [("t0", np.sqrt(10)), ("w0", 5**0.25)])
def test_flow_scales_and_their_errors(kind, exact):
    """A constant E = 0.03 gives t^2 E = 0.3 at sqrt(10), and t d/dt of it at sqrt(5)."""
    times = np.arange(0, 4.1, 0.25)
    noisy = 0.03 * (1 + 0.1 * autoregressive(3, (100, 1000)))[..., None] * np.ones_like(times)
    found = [analysis.flow_scale(times, energies, kind) for energies in noisy]
    assert np.sqrt(np.mean([pull(e, exact) ** 2 for e in found])) == pytest.approx(1, abs=0.2)
    with pytest.raises(tl.InputError, match="not reached"):
        analysis.flow_scale(times[:6], noisy[0, :, :6], kind)


def test_the_fit_to_the_table_gives_the_curve_of_the_paper():
    fit, paper = analysis.fit_scale(*PAPER_T0), analysis.ScaleFit(1.0351, -1.3763, 0.4058)
    # The table is rounded, so the curves can only agree to a part of the errors of its points.
    assert np.abs((fit.t0(PAPER_T0[0]) - paper.t0(PAPER_T0[0])) / PAPER_T0[2]).max() < 0.5
    assert fit.chi2_per_dof == pytest.approx(1.31, abs=0.1)


def test_lattice_spacings_of_the_paper():
    for beta, spacing in {5.898: 0.1097, 6.0: 0.0914, 6.1802: 0.0686, 6.4035: 0.0499}.items():
        assert analysis.lattice_spacing(beta) == pytest.approx(spacing, abs=5e-5)
    assert 16 * analysis.lattice_spacing(1.25, "dbw2") == pytest.approx(0.9, abs=0.005)
    with pytest.raises(tl.InputError, match="holds for"):
        analysis.lattice_spacing(0.9, "dbw2")


def test_power_law():
    x = np.array([4.0, 6, 9])
    fit = analysis.fit_power_law(x, 0.01 * x**5, 0.001 * x**5)
    assert (fit.c, fit.z) == pytest.approx((0.01, 5))
    assert fit.z_error == pytest.approx(0.1 / np.sqrt(3 * np.log(x).var()))

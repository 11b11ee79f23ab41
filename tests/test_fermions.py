"""The staggered operator, its solvers and its action, against dense matrices and symmetries."""

import math

import numpy as np
import pytest
import torch
from dense_quarks import dense_normal, dense_operator
from helpers import assert_close, warm_field
from hypothesis import given, settings, strategies

import torchlat as tl
from torchlat.fermions._hopping import Hopping
from torchlat.fermions._rational import approximate
from torchlat.fermions._solver import solve_even
from torchlat.kernels._quarks import PackedHopping

# The second SU(3) lattice cannot be folded into lanes in single precision, nor the third at all.
LATTICES = [(4, 6), (4, 4, 4, 4), (4, 4, 6, 4), (6, 4, 6, 4)]


def quarks(links, seed=0):
    shape = (len(links), *links.shape[2:-1])
    random = tl.RandomStream(seed, len(links), device=links.device)
    return torch.view_as_complex(random.normal(*shape[1:], 2))


@pytest.mark.parametrize("lattice", [(6, 8), (4, 4, 4, 6)])
def test_the_free_spectrum(backend, device, lattice):
    """A plane wave is an eigenvector of D^dagger D, with m^2 + the sum of sin^2 p."""
    links, x = tl.cold_start(lattice, device=device), np.indices(lattice)
    for numbers in np.random.default_rng(0).integers(0, 8, (5, len(lattice))):
        p = 2 * np.pi * (numbers + 0.5 * (np.arange(len(lattice)) == 0)) / lattice
        wave = links.new_tensor(np.exp(1j * np.tensordot(p, x, 1)))[None, ..., None]
        wave, operator = wave.expand_as(links[:, 0, ..., 0]), tl.Staggered(links, 0.3)
        moved = operator(wave)
        assert_close(0.6 * moved - operator(moved), (0.09 + np.sum(np.sin(p) ** 2)) * wave, 1e-13)


@pytest.mark.parametrize("lattice", LATTICES[:2])
def test_an_operator_follows_links_that_change_in_place(backend, device, lattice):
    links, other = (warm_field(lattice, 1, device, seed=seed) for seed in (0, 1))
    links, source = links.clone(), quarks(links)
    operator = tl.Staggered(links, 0.5)
    operator.solve(source)
    links.copy_(other)
    assert_close(tl.Staggered(other, 0.5)(operator.solve(source)), source, 1e-8)


@pytest.mark.parametrize("lattice", LATTICES[:2])
def test_gauge_covariance(backend, device, lattice):
    links = warm_field(lattice, 2, device)
    g, field = tl.hot_start(lattice, tl.RandomStream(1, 2, device=device))[:, 0], quarks(links)
    turned = torch.stack([g @ u @ g.roll(-1, 1 + mu).mH for mu, u in enumerate(links.unbind(1))], 1)
    expected = g @ tl.Staggered(links, 0.1)(field)[..., None]
    assert_close(tl.Staggered(turned, 0.1)((g @ field[..., None])[..., 0]), expected[..., 0], 1e-13)


@pytest.mark.parametrize(("dtype", "accuracy"), [(torch.complex128, 1e-8), (torch.complex64, 1e-4)])
@pytest.mark.parametrize("lattice", LATTICES)
def test_operator_and_solves_against_the_dense_matrix(device, lattice, dtype, accuracy):
    links = warm_field(lattice, 1 + (len(lattice) == 2), device)
    source, matrix = quarks(links), dense_operator(links, 0.2)
    operator = tl.Staggered(links.to(dtype), 0.2)

    def applied(field, matrix=matrix):
        return (matrix @ field.to(matrix.dtype).view(len(links), -1, 1)).view_as(source)

    assert_close(operator(source), applied(source), accuracy / 100)
    assert_close(applied(operator.solve(source)), source, accuracy)
    even = torch.tensor(np.indices(lattice).sum(0) % 2 == 0, device=device)[..., None]
    for mass, found in zip(
        [1, 0.2, 4], operator.solve_even(source, [1, 0.2, 4]).unbind(1), strict=True
    ):
        found = found.contiguous()
        normal = applied(applied(found), matrix.mH) + (mass**2 - 0.04) * found
        assert_close(normal, source * even, accuracy)


@pytest.mark.parametrize("lattice", LATTICES[:2])
def test_derivatives_of_operator_and_solution(backend, lattice):
    links = (1.02 * warm_field(lattice)).requires_grad_()
    source, weights = quarks(links).requires_grad_(), quarks(links, 1)
    matrix, operator = dense_operator(links, 0.7), tl.Staggered(links, 0.7, tolerance=1e-12)
    column = source.view(1, -1, 1)
    expected = (matrix @ column + torch.linalg.solve(matrix, column)).view_as(source)
    found = operator(source) + operator.solve(source)
    for pair in zip(
        *(torch.autograd.grad(x, [links, source], weights) for x in (found, expected)), strict=True
    ):
        assert_close(*pair, 1e-9)

    def curvature(result):
        (first,) = torch.autograd.grad(result.abs().square().sum(), links, create_graph=True)
        return torch.autograd.grad(first.abs().square().sum(), links)[0]

    assert_close(curvature(operator(source)), curvature(dense_operator(links, 0.7) @ column), 1e-9)


@pytest.mark.parametrize("lattice", LATTICES[:2])
def test_a_solve_does_not_depend_on_its_batch(backend, lattice):
    links = torch.cat([warm_field(lattice, spread=spread) for spread in (0.1, 2.0)])
    source = quarks(links)
    for masses in ([0.5], [0.5, 0.9]):
        both = tl.Staggered(links, 0.5)
        together = both.solve_even(source, masses)
        assert both.iterations[0] != both.iterations[1]
        for row in (slice(0, 1), slice(1, 2)):
            assert torch.equal(
                tl.Staggered(links[row], 0.5).solve_even(source[row], masses), together[row]
            )


@pytest.mark.parametrize("lattice", LATTICES[2:])
def test_single_precision_keeps_the_folded_solver_wherever_double_has_it(lattice):
    links = warm_field(lattice)
    is_folded = PackedHopping(links).can_iterate
    for field in (links, links.to(torch.complex64)):
        source = quarks(links).to(field.dtype)
        with tl.kernels.timings() as launched:
            found = solve_even(Hopping(field), source, [0.25], 1e-5, 100)
        assert ("Iterate" in launched) == is_folded
        assert found.fields.dtype == field.dtype


@pytest.mark.parametrize("masses", [[0.3], [0.3, 0.5, 3.0]])
def test_a_solve_in_one_call_takes_the_steps_of_its_twin_on_any_threads(masses, monkeypatch):
    """Two threads share one replica, or take one each."""
    links = warm_field((8, 8, 8, 8), 2)
    source, threads = quarks(links), torch.get_num_threads()

    def solved(rows, threads):
        torch.set_num_threads(threads)
        operator = tl.Staggered(links[:rows], 0.3)
        return operator.solve_even(source[:rows], masses)[0], operator.iterations[0]

    try:
        with tl.kernels.timings() as launched:
            (fields, iterations), *others = solved(1, 1), solved(1, 2), solved(2, 2)
    finally:
        torch.set_num_threads(threads)
    assert "Iterate" in launched
    assert all(torch.equal(fields, other) for other, _ in others)
    monkeypatch.setattr(PackedHopping, "can_iterate", False)
    expected, twins = solved(1, threads)
    assert_close(fields, expected, 1e-9)
    assert abs(iterations - twins) <= 1


@settings(max_examples=12)
@given(
    strategies.sampled_from([-0.75, -0.5, -0.25, 0.125, 0.375]),
    strategies.floats(-3, 1),
    strategies.booleans(),
)
def test_rational_functions_hold_between_their_samples(power, log_mass, is_ratio):
    light = 100.0**log_mass
    constant, weights, shifts = approximate(
        power, light, 9 * light if is_ratio else None, 16, 1e-10
    )
    x = np.concatenate([[0], np.geomspace(light / 1000, 16, 10007).clip(max=16)])
    exact = ((x + light) / (x + 9 * light if is_ratio else 1)) ** power
    assert np.abs((constant + (1 / (x[:, None] + shifts)) @ weights) / exact - 1).max() < 1.1e-10


ACTIONS = {
    "whole": {"mass": 0.3, "flavours": 4},
    "2 + 1, smeared": {"mass": [0.2, 0.5], "flavours": [2, 1], "stout_steps": 2},
    "Hasenbusch": {"mass": 0.1, "flavours": 5, "hasenbusch": [0.4, 0.9]},
}


def minus_log_determinant(links, mass, flavours, stout_steps=0, **_):
    smeared, tastes = tl.stout(links, 0.12, stout_steps), 2 ** (links.shape[1] // 2)
    pairs = zip(np.atleast_1d(mass), np.atleast_1d(flavours), strict=True)
    return sum(-n / tastes * dense_operator(smeared, m).slogdet()[1] for m, n in pairs)


@pytest.mark.parametrize("name", ACTIONS)
@pytest.mark.parametrize("lattice", [(4, 4), (2, 2, 2, 2)])
def test_action_and_force_against_the_dense_determinant(backend, lattice, name):
    """Both are quadratic in the noise, so a sum over unit vectors is their exact mean."""
    links, action = warm_field(lattice), tl.FermionAction(**ACTIONS[name], force_tolerance=1e-11)
    expected = tl.link_derivative(lambda u: minus_log_determinant(u, **ACTIONS[name]), links)
    assert_close(action(links), minus_log_determinant(links, **ACTIONS[name]), 1e-12)
    assert_close(tl.link_derivative(action, links), expected, 1e-10)

    size = math.prod(links.shape[2:-1])
    copies = links.expand(size, *links.shape[1:])
    fields = len(action.draw(links, tl.RandomStream(0)).fields)
    basis = torch.eye(size, dtype=links.dtype).view(size, *links.shape[2:-1])
    pseudofermions = tl.fermions.Pseudofermions(action, copies, [basis] * fields)
    assert_close(pseudofermions(copies).sum(), fields * size / 2, 1e-8)
    assert_close(tl.link_derivative(pseudofermions, copies).sum(0, keepdim=True), expected, 1e-8)


def test_the_fused_su3_action_and_force_against_dense_powers(device):
    links = warm_field((4, 4, 4, 4), 1, device)
    action = tl.FermionAction(0.3, 2, stout_steps=1, force_tolerance=1e-11)
    pseudofermions = action.draw(links, tl.RandomStream(0, device=device))
    moved = warm_field((4, 4, 4, 4), 1, device, seed=1)

    def dense(links):
        normal, even = dense_normal(tl.stout(links), 0.3)
        values, vectors = torch.linalg.eigh(normal)
        parts = vectors.mH @ pseudofermions.fields[0].view(1, -1, 1)[:, even]
        return (parts[..., 0].abs().square() * values**-0.5).sum(1)

    assert_close(pseudofermions(moved), dense(moved), 1e-8)
    assert_close(*(tl.link_derivative(f, moved) for f in (pseudofermions, dense)), 1e-8)
    with pytest.raises(tl.InputError, match="differentiated again"):
        tl.link_derivative(pseudofermions, moved, create_graph=True)


@pytest.mark.parametrize("lattice", LATTICES[:2])
def test_a_trajectory_is_reversible_with_rough_forces(device, lattice):
    links, random = warm_field(lattice, 2, device), tl.RandomStream(0, 2, device=device)
    action = tl.FermionAction(0.2, 1, stout_steps=1, hasenbusch=[0.6], force_tolerance=1e-2)
    light, heavy = (part.draw(links, random) for part in action.split())
    hmc = tl.HMC(
        [tl.Level(light, "leapfrog", 2), tl.Level([heavy, tl.GaugeAction(2.0)], "omf2")], length=0.5
    )
    momenta = tl.samplers.draw_momenta(links, random)
    there, turned = hmc.trajectory(links, momenta)
    back, returned = hmc.trajectory(there, -turned)
    assert (there - links).abs().max() > 0.1
    assert_close(back, links, 1e-11)
    assert_close(-returned, momenta, 1e-11)


@pytest.mark.parametrize("lattice", LATTICES[:2])
def test_a_solve_that_does_not_converge_is_never_silent(backend, lattice):
    links = torch.cat([tl.cold_start(lattice), warm_field(lattice)])
    with pytest.warns(tl.TorchlatWarning, match="did not converge in 8"):
        found = tl.Staggered(links, 0.1, max_iterations=8, tolerance=1e-4).solve(quarks(links))
    assert found[0].isfinite().all()
    assert found[1].isnan().all()

    terms = [tl.GaugeAction(2.0), tl.FermionAction(0.1, 4, max_iterations=8)]
    state, info = tl.HMC(terms, "leapfrog", 2).step(tl.State(links), tl.RandomStream(0, 2))
    assert torch.equal(state.links, links)
    assert (info["unsolved"].tolist(), info["accepted"].tolist()) == ([1, 1], [0, 0])


def residuals(links, mass, solution, source):
    """From the dense matrix, in double precision."""
    matrix = dense_operator(links.to(torch.complex128), mass)
    missing = (matrix @ solution.to(matrix.dtype).flatten(1)[..., None])[..., 0] - source.flatten(1)
    return missing.norm(dim=1) / source.flatten(1).norm(dim=1)


@pytest.mark.parametrize("mass", [0.1, 1e-3, 1e-5])
@pytest.mark.parametrize("lattice", LATTICES[:2])
def test_a_solve_meets_its_tolerance_at_any_mass(device, lattice, mass):
    links = warm_field(lattice, 2, device)
    source = quarks(links).to(torch.complex64).to(links.dtype)
    for field, tolerance in ((links, 1e-10), (links.to(torch.complex64), 1e-6)):
        solution = tl.Staggered(field, mass).solve(source)
        assert solution.dtype == field.dtype
        assert residuals(field, mass, solution, source).max() <= tolerance


def test_a_solve_that_rounding_keeps_from_its_tolerance_says_so():
    """A field with a charge has a zero mode here, so the solution is 1 / m times its source."""
    links = tl.instanton([16, 16], [2])
    source = quarks(links).to(torch.complex64).to(links.dtype)
    with pytest.warns(tl.TorchlatWarning, match="did not converge to 1e-06: in single precision"):
        rounded = tl.Staggered(links.to(torch.complex64), 1e-5).solve(source)
    assert 1e-6 < residuals(links.to(torch.complex64), 1e-5, rounded, source) < 1e-3
    with pytest.warns(tl.TorchlatWarning, match="did not converge to 1e-17: in double precision"):
        best = tl.Staggered(links, 0.1, tolerance=1e-17).solve(source)
    assert residuals(links, 0.1, best, source) < 1e-14
    with pytest.warns(tl.TorchlatWarning, match="did not converge"):
        assert tl.Staggered(links, 1e-300).solve(source).isnan().all()


@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
def test_light_quarks_are_measured_on_a_field_with_a_charge(dtype):
    """Iterations in single precision stall on its nearly zero modes."""
    links, mass = tl.instanton([4] * 4, [1]).to(dtype), 1e-4
    operator = tl.Staggered(links, mass, tolerance=1e-8, max_iterations=200)
    inverse = dense_operator(links.to(torch.complex128), mass).inverse()[0]
    slices = inverse[:, :3].abs().square().reshape(4, -1).sum(1)
    assert_close(tl.fermions.pion_correlator(operator)[0], slices, 1e-5)
    exact = tl.Staggered(links.to(torch.complex128), mass, tolerance=1e-8)
    assert_close(*(tl.fermions.condensate(o, tl.RandomStream(0)) for o in (operator, exact)), 1e-5)


def test_the_spectrum_is_checked():
    links = warm_field((4, 4))
    with pytest.raises(tl.InputError, match="spectrum"):
        tl.FermionAction(0.1, 1).draw(links, tl.RandomStream(0))(1.1 * links)


@pytest.mark.parametrize("lattice", [(6, 4), (4, 2, 2, 2)])
def test_condensate_and_pion_against_the_dense_inverse(lattice):
    links, count = warm_field(lattice), 300
    inverse, colours = dense_operator(links, 0.3).inverse()[0], links.shape[-1]
    slices = inverse[:, :colours].abs().square().reshape(lattice[0], -1).sum(1)
    assert_close(tl.fermions.pion_correlator(tl.Staggered(links, 0.3))[0], slices, 1e-8)
    operator = tl.Staggered(links.expand(count, *links.shape[1:]), 0.3)
    samples = tl.fermions.condensate(operator, tl.RandomStream(0, count), 2)
    exact, error = inverse.trace().real / math.prod(lattice), samples.std() / count**0.5
    assert abs(samples.mean() - exact) < 3.5 * error < 0.04 * exact


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: tl.FermionAction(0.0, 2), "positive"),
        (lambda: tl.FermionAction(0.1, 1.5), "flavours"),
        (lambda: tl.FermionAction([0.1, 0.2], 2), "flavours"),
        (lambda: tl.FermionAction(0.1, 2, hasenbusch=[0.05]), "increase"),
        (lambda: tl.FermionAction(0.1, 2)(tl.cold_start([8] * 4)), "too large"),
        (lambda: tl.Staggered(tl.cold_start([4, 5]), 0.1), "even extents"),
        (lambda: tl.Staggered(tl.cold_start([4, 4]), 0.1)(torch.zeros(4, 4)), "shape"),
        (lambda: tl.HeatBath(tl.FermionAction(0.1, 2)), "use HMC"),
    ],
)
def test_bad_arguments(call, cause):
    with pytest.raises(tl.InputError, match=cause):
        call()

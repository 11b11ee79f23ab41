from functools import partial

import pytest
import torch
from helpers import assert_close, warm_field
from torch.autograd import forward_ad

import torchlat as tl
from torchlat.gauge import stout_recursion

LATTICE = (3, 4, 3, 4)
FUNCTIONS = {
    "dbw2": tl.GaugeAction(1.3, "dbw2"),
    "stout charge": tl.SmearedCharge(0.12, 2),
    "traceless charge": tl.SmearedCharge(0.6, 1, traceless=True),
    "flowed energy": lambda links: tl.energy_density(tl.wilson_flow(links, 0.1, 0.05)),
    "wilson loop": lambda links: tl.wilson_loop(links, 3, 2),
}


def direction(links, seed=3):
    return tl.samplers.draw_momenta(links, tl.RandomStream(seed, len(links), device=links.device))


def finite_difference(function, links, x, h=1e-3):
    def at(s):
        return function(torch.linalg.matrix_exp(s * h * x) @ links)

    return (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12 * h)


def along(derivative, x):
    """<A, B> = -2 tr(A B)"""
    return 2 * (derivative.conj() * x).real.flatten(1).sum(1)


@pytest.mark.parametrize("steps", range(6))
def test_autograd_equals_the_recursion_and_finite_differences(backend, device, steps):
    links, cv = warm_field(LATTICE, 2, device, spread=0.7), tl.SmearedCharge(0.12, steps)
    derivative, x = tl.link_derivative(cv, links), direction(links)
    assert_close(derivative, stout_recursion.charge_derivative(links, 0.12, steps), 1e-10)
    assert_close(along(derivative, x), finite_difference(cv, links, x), 1e-8)


@pytest.mark.parametrize("name", list(FUNCTIONS))
def test_finite_differences(backend, device, name):
    links = warm_field(LATTICE, 2, device, spread=0.7)
    x, function = direction(links), FUNCTIONS[name]
    assert_close(
        along(tl.link_derivative(function, links), x), finite_difference(function, links, x), 1e-7
    )


def test_u1_derivative(backend, device):
    links = warm_field((4, 5), 2, device, spread=1.0)
    for function in (tl.GaugeAction(2.0), tl.plaquette_charge):
        found = along(tl.link_derivative(function, links), direction(links))
        assert_close(found, finite_difference(function, links, direction(links)), 1e-9)


def test_stout_on_a_cold_field_has_the_right_gradient(backend, device):
    links = tl.cold_start(LATTICE, device=device)
    x, weights = direction(links), direction(links, seed=4)

    def probe(field):
        return along(weights, tl.stout(field, 0.12, 2))

    assert_close(
        along(tl.link_derivative(probe, links), x), finite_difference(probe, links, x), 1e-8
    )
    force = tl.link_derivative(lambda u: tl.clover_charge(u) + probe(u), links)
    once = stout_recursion.unsmear_force(weights, links, 0.12)
    assert_close(force, stout_recursion.unsmear_force(once, links, 0.12), 1e-12)


@pytest.mark.parametrize("name", list(FUNCTIONS))
def test_second_derivatives(backend, device, name):
    links, function = warm_field(LATTICE, 1, device, spread=0.7), FUNCTIONS[name]
    x, y = direction(links), direction(links, seed=4)

    def slope(field):
        return along(tl.link_derivative(function, field, create_graph=True), y)

    expected = finite_difference(slope, links, x).detach()
    assert_close(along(tl.link_derivative(slope, links), x), expected, 1e-6)


def test_forward_mode_and_torch_func(backend, device):
    links, cv = warm_field(LATTICE, 1, device), tl.SmearedCharge(0.12, 1)
    x = direction(links)
    expected = along(tl.link_derivative(cv, links), x)
    assert_close(torch.func.jvp(cv, (links,), (x @ links,))[1], expected, 1e-11)
    with forward_ad.dual_level():
        assert_close(
            forward_ad.unpack_dual(cv(forward_ad.make_dual(links, x @ links))).tangent,
            expected,
            1e-11,
        )
    assert_close(torch.func.vmap(cv)(links[None])[0], cv(links), 1e-11)


def test_rho_can_be_learned(backend):
    links, rho = warm_field(LATTICE), torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda r: tl.plaquette(tl.stout(links, r, 2)), [rho])


def test_the_improved_charge_of_constant_flux(backend):
    """A field of constant flux f a plaquette has sin f in place of f, and sin 2f for rectangles."""
    flux = tl.instanton([6, 6, 6, 6], 1)
    f = 2 * torch.pi / 36
    assert tl.clover_charge(flux).item() == pytest.approx(1 - f**2 / 3, abs=f**4)
    assert tl.improved_charge(flux).item() == pytest.approx(1 + f**2 / 3, abs=2 * f**4)


def test_the_error_of_the_improved_charge_is_of_fourth_order():
    """A smooth periodic potential has Q = 0. Here is one of eight waves, on two lattices."""
    amplitudes = tl.samplers.draw_momenta(tl.cold_start([2, 2, 2, 1]), tl.RandomStream(0))
    waves = torch.tensor([[1, 0, 0, 0], [0, 1, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0]]).double()
    waves = 2 * torch.pi * torch.cat([waves, waves.flip(1)])
    errors = []
    for n in (16, 24):
        x = torch.stack(torch.meshgrid([torch.arange(n).double()] * 4, indexing="ij"), -1)
        middles = (x + torch.eye(4).view(4, 1, 1, 1, 1, 4) / 2) / n
        phases = (middles @ waves.T + torch.arange(8)).cos() + 0j
        potential = torch.einsum("m...w,mwij->m...ij", phases, amplitudes.view(4, 8, 3, 3))
        links = tl.lattice.exp_algebra(potential[None].to(torch.complex128) * (0.5 / n))
        errors.append(torch.cat([tl.clover_charge(links), tl.improved_charge(links)]))
    assert (errors[0] / errors[1]).tolist() == pytest.approx([1.5**2, 1.5**4], rel=0.1)


def test_couplings_and_rho_can_be_learned(backend):
    links = warm_field((3, 4, 3, 4))

    def total(beta, c1, rho):
        return tl.GaugeAction(beta, c1)(links) + tl.SmearedCharge(rho, 2, improved=True)(links)

    values = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (2.0, 0.0, 0.1)]
    assert torch.autograd.gradcheck(total, values)
    learned, fixed = tl.GaugeAction(values[0], values[1] - 0.3), tl.GaugeAction(2.0, -0.3)
    assert len(learned.parameters()) == 2
    for sampler in (lambda action: tl.HeatBath(action, 1, 1, 1), partial(tl.HMC, steps=1)):
        a, b = (sampler(x).step(tl.State(links), tl.RandomStream(0))[0] for x in (learned, fixed))
        assert_close(a.links, b.links, 1e-10)


def several(links):
    values = [tl.GaugeAction(1.0, "dbw2"), tl.SmearedCharge(steps=2), tl.improved_charge]
    return torch.stack([f(links) for f in values] + [tl.plaquette_density(links)[:, 0, 0, 0, 0]])


def test_batched_gradients(backend):
    links = warm_field((3, 4, 3, 4)).requires_grad_()
    values, rows = several(links), torch.eye(4).double()[..., None]
    each = [torch.autograd.grad(values, links, row, retain_graph=True)[0] for row in rows]
    assert_close(
        torch.autograd.grad(values, links, rows, is_grads_batched=True)[0], torch.stack(each), 1e-10
    )
    jacobian = torch.autograd.functional.jacobian(several, links, vectorize=True)
    assert_close(jacobian[:, 0], torch.stack(each), 1e-10)


def test_a_compiled_graph_keeps_the_kernels():
    links = warm_field((4, 4, 6, 4))
    compiled = torch.compile(lambda u: several(u).sum(0), fullgraph=True, backend="aot_eager")
    found = tl.link_derivative(compiled, links)
    with tl.kernels.timings() as launched:
        tl.link_derivative(compiled, links)
    assert {"Stout", "StaplesBackward", "CloverBackward", "LoopGradient"} <= set(launched)
    assert_close(found, tl.link_derivative(lambda u: several(u).sum(0), links), 1e-10)

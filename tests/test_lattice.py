import itertools
import math

import numpy as np
import pytest
import torch
from helpers import assert_close, pull, warm_field
from hypothesis import given, strategies

import torchlat as tl
from torchlat.kernels._backend import fused
from torchlat.lattice import dagger, exp_algebra, project_algebra, shift
from torchlat.lattice._colouring import sweep_order
from torchlat.lattice._random import philox
from torchlat.samplers._motion import begin_motion

SCALES = [0.0, *(sign * s for s in (1e-9, 1e-6, 1e-3, 0.1, 0.4, 1.0, 3.0) for sign in (1, -1))]


def awkward_arguments(device):
    spectra = torch.tensor([[1.0, 2, -3], [1, 1, -2]], dtype=torch.float64, device=device)
    diagonal = torch.diag_embed(1j * torch.cat([s * spectra for s in SCALES]))
    rotation = tl.hot_start([1] * 4, tl.RandomStream(1, device=device)).reshape(-1, 3, 3)[0]
    return torch.cat([diagonal, rotation @ diagonal @ rotation.mH])


def test_exponential_and_its_gradient_at_degenerate_points(device):
    x = awkward_arguments(device).requires_grad_()
    weights = torch.view_as_complex(tl.RandomStream(2, device=device).normal(*x.shape, 2)[0])
    results = [function(project_algebra(x)) for function in (exp_algebra, torch.linalg.matrix_exp)]
    assert_close(*results, 1e-13)
    assert_close(*(torch.autograd.grad(result, x, weights)[0] for result in results), 1e-12)


def test_exponential_of_the_kernels_at_degenerate_points(device):
    links = tl.cold_start([3] * 4, device=device)
    x, momenta = awkward_arguments(device), torch.zeros_like(links)
    momenta.view(-1, 3, 3)[: len(x)] = x
    assert fused(links)
    motion = begin_motion(links, momenta, links.dtype)
    motion.drift(1.0)
    assert_close(motion.end()[0], torch.linalg.matrix_exp(momenta), 1e-13)


def test_a_huge_exponent_gives_nan_not_a_wrong_matrix(backend, device):
    links = warm_field([3] * 4, device=device)
    assert tl.stout(links, 1e7).isnan().all()


def test_philox_known_answers():
    """From the test vectors of Random123."""
    counter = [torch.tensor(n) for n in (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344)]
    assert [int(w) for w in philox(counter, 0x299F31D0_A4093822)] == [
        0xD16CFE09,
        0x94FDCCEB,
        0x5001E420,
        0x24126EA1,
    ]
    zeros = [torch.tensor(0)] * 4
    assert [int(w) for w in philox(zeros, 0)] == [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]


def test_a_replica_gets_the_same_numbers_in_any_batch():
    together = tl.RandomStream(5, 4).normal(7)
    assert torch.equal(together[2:], tl.RandomStream(5, [2, 3]).normal(7))
    assert len(torch.cat([together, tl.RandomStream(5, 4, label="x").normal(7)]).unique()) == 56


def test_hot_start_has_the_moments_of_the_haar_measure(device):
    links = tl.hot_start([8] * 4, tl.RandomStream(0, device=device)).reshape(-1, 3, 3)
    assert_close(torch.linalg.det(links), torch.ones(len(links)), 1e-13)
    traces = links.diagonal(dim1=1, dim2=2).sum(1)
    for values, expected in ((traces.real, 0), (traces.abs() ** 2, 1), ((traces**3).real, 1)):
        assert pull(tl.gamma_method(values), expected) < 4


@pytest.mark.parametrize("lattice", [(3, 4, 5, 3), (4, 6)])
def test_gauge_invariance(backend, device, lattice):
    links = warm_field(lattice, 2, device, spread=0.8)
    g = tl.hot_start(lattice, tl.RandomStream(9, 2, device=device))[:, 0]
    moved = torch.stack([g @ u @ dagger(shift(g, mu)) for mu, u in enumerate(links.unbind(1))], 1)
    names = ["plaquette", "wilson_2x3", "polyakov_re", "polyakov_im", "q", "q_plaquette"]
    names += ["q_traceless", "energy"] * (len(lattice) == 4)
    before, after = (tl.measure(field, names, [0, 2]) for field in (links, moved))
    for name in before:
        assert (before[name] - after[name]).abs().max() < 1e-12
    action = tl.GaugeAction(1.0, "iwasaki")
    rotated = g[:, None] @ tl.link_derivative(action, links) @ dagger(g[:, None])
    assert_close(tl.link_derivative(action, moved), rotated, 1e-12)


def test_instantons_have_their_charge(backend, device):
    charges = [-3, 0, 1, 2, 5]
    u1 = tl.instanton([6, 10], charges, device=device)
    assert tl.geometric_charge(u1).tolist() == charges
    assert_close(
        tl.plaquette_charge(u1),
        [60 * math.sin(q * math.pi / 30) / (2 * math.pi) for q in charges],
        1e-12,
    )
    su3 = tl.instanton([8, 6, 6, 8], charges, device=device)
    assert_close(tl.clover_charge(su3), charges, 0.03)
    assert_close(torch.linalg.det(su3), torch.ones(su3.shape[:-2]), 1e-13)


@pytest.mark.parametrize("lattice", [(3, 4, 5, 3), (4, 6)])
def test_reflection_flips_the_charge_and_keeps_the_action(lattice):
    links, action = warm_field(lattice, 2, spread=1.5), tl.GaugeAction(1.0, "dbw2")
    reflected = tl.samplers.reflect(links)
    assert_close(action(reflected), action(links), 1e-13)
    charge = tl.clover_charge if len(lattice) == 4 else tl.plaquette_charge
    assert_close(charge(reflected), -charge(links), 1e-11)


def test_angles_on_any_branch():
    links = tl.hot_start([4, 5], tl.RandomStream(0, 2))
    assert_close(tl.from_angles(tl.to_angles(links) + 6 * math.pi), links, 1e-14)


@given(strategies.lists(strategies.integers(3, 14), min_size=4, max_size=4), strategies.booleans())
def test_links_updated_together_share_no_loop(lattice, rectangles):
    order = sweep_order(tuple(lattice), rectangles)
    for mu, nu in itertools.permutations(range(4), 2):
        for along, across in [(0, 1)] + [(0, 2), (1, 0), (1, 1), (1, -1)] * rectangles:
            assert not np.any(order[mu] == np.roll(order[mu], (along, across), (mu, nu)))
        assert not np.intersect1d(order[mu], order[nu]).size


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: tl.plaquette(torch.zeros(4, 3, 3, 3, 3, 3, 3)), "got shape"),
        (lambda: tl.plaquette(tl.cold_start([4, 4]).real), "complex128"),
        (lambda: tl.clover_charge(tl.cold_start([4, 4])), r"SU\(3\)"),
        (lambda: tl.cold_start([4, 4, 4]), "extents"),
        (lambda: tl.GaugeAction(math.nan), "beta"),
        (lambda: tl.GaugeAction(1.0, 0.2), "c1"),
        (lambda: tl.stout(tl.cold_start([4, 4]), steps=-1), "steps"),
        (lambda: tl.measure(tl.cold_start([4, 4]), ["plaqette"]), "plaquette"),
        (lambda: tl.link_derivative(tl.polyakov_loop, tl.cold_start([4, 4])), "real number"),
        (
            lambda: tl.HMC(tl.plaquette).step(
                tl.State(tl.cold_start([4, 4])), tl.RandomStream(0, 2)
            ),
            "replicas",
        ),
    ],
)
def test_bad_arguments_name_their_cause(call, cause):
    with pytest.raises(tl.InputError, match=cause):
        call()

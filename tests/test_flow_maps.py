"""The two flows as maps: equivariant, invertible, and with the right Jacobian."""

import itertools

import pytest
import torch
from helpers import assert_close

import torchlat as tl
from torchlat.lattice import dagger, shift

LATTICES = {"u1": (4, 8), "su3": (2, 2, 4, 2)}


def rough_flow(lattice, device="cpu"):
    """Far from the identity, with the SU(3) weights close to their bound."""
    torch.manual_seed(0)
    is_u1 = len(lattice) == 2
    flow = (tl.flows.U1Flow if is_u1 else tl.flows.SU3Flow)(lattice, layers=8).double()
    for weights in flow.parameters():
        torch.nn.init.normal_(weights, 0, 0.2 if is_u1 else 2)
    return flow.to(device).requires_grad_(False)


def haar(lattice, replicas=2, device="cpu", seed=0):
    return tl.hot_start(lattice, tl.RandomStream(seed, replicas, device=device))


@pytest.mark.parametrize("group", list(LATTICES))
def test_flows_are_gauge_equivariant(device, group):
    lattice = LATTICES[group]
    flow, links = rough_flow(lattice, device), haar(lattice, device=device)
    g = haar(lattice, device=device, seed=1)[:, 0]

    def transformed(links):
        turned = [g @ link @ dagger(shift(g, mu)) for mu, link in enumerate(links.unbind(1))]
        return torch.stack(turned, 1)

    (moved, log_det), (other, other_log_det) = flow(links), flow(transformed(links))
    assert_close(other, transformed(moved), 1e-10)
    assert_close(other_log_det, log_det, 1e-10)


@pytest.mark.parametrize("group", list(LATTICES))
def test_flows_move_every_link_and_can_be_undone(device, group):
    flow, links = rough_flow(LATTICES[group], device), haar(LATTICES[group], device=device)
    moved, log_det = flow(links)
    back, back_log_det = flow.inverse(moved)
    assert (moved - links).abs().amax((-2, -1)).min() > 1e-5
    assert_close(tl.lattice.reunitarize(moved), moved, 1e-12)
    assert_close(back, links, 1e-10)
    assert_close(back_log_det, -log_det, 1e-10)
    drawn, log_q = flow.sample(3)
    assert_close(flow.log_prob(drawn), log_q, 1e-10)


def algebra_basis(colours):
    """Orthonormal under Re tr(A^dagger B), from projecting all unit matrices."""
    units = torch.eye(colours**2, dtype=torch.complex128).view(-1, colours, colours)
    spanning = torch.view_as_real(tl.lattice.project_algebra(torch.cat([units, 1j * units])))
    _, sizes, rows = torch.linalg.svd(spanning.flatten(1), full_matrices=False)
    return torch.view_as_complex(rows[sizes > 0.5].reshape(-1, colours, colours, 2))


@pytest.mark.parametrize("lattice", [(4, 8), (2, 2, 2, 2)])
def test_log_jacobians_equal_autograds_full_jacobian(lattice):
    flow, links = rough_flow(lattice), haar(lattice, 1)
    moved, log_det = flow(links)
    basis = algebra_basis(links.shape[-1])

    def in_coordinates(x):
        turn = torch.einsum("...a,aij->...ij", x + 0j, basis)
        change = flow(links + turn @ links)[0] @ dagger(moved)
        return torch.einsum("...ij,aij->...a", change, basis.conj()).real

    origin = torch.zeros(*links.shape[:-2], len(basis), dtype=torch.float64)
    jacobian = torch.autograd.functional.jacobian(in_coordinates, origin, vectorize=True)
    assert abs(log_det) > 0.5
    assert_close(log_det, torch.linalg.slogdet(jacobian.view(origin.numel(), -1))[1], 1e-10)


def test_a_flow_refuses_lattices_that_its_masks_do_not_fit():
    kinds = tl.flows.U1Flow, tl.flows.SU3Flow
    for kind, lattice in itertools.product(kinds, [(6, 8), (4, 4, 4, 3)]):
        with pytest.raises(tl.InputError, match="multiples of"):
            kind(lattice)
    with pytest.raises(tl.InputError, match=r"is for \[4, 8\]"):
        rough_flow((4, 8)).log_prob(haar((8, 4)))

"""Links and momenta in the course of a trajectory: dU/dt = P U."""

import torch
from torch import Tensor

from torchlat.gauge._action import GaugeAction, standard_part
from torchlat.gauge._derivative import Functional, as_derivative, direct_force, gradient
from torchlat.gauge._weights import weights_of
from torchlat.kernels import _group
from torchlat.kernels._backend import Kernel, fused
from torchlat.kernels._fields import algebra, own_sites, scratch, stencil
from torchlat.kernels._halos import refresh
from torchlat.kernels._memory import empty_field
from torchlat.kernels._operators import dense, launch
from torchlat.lattice._boundary import is_open
from torchlat.lattice._exponential import exp_algebra
from torchlat.lattice._geometry import is_u1
from torchlat.lattice._groups import product, reunitarize


class Motion:
    """Forces are computed in `dtype`."""

    def __init__(self, links: Tensor, momenta: Tensor, dtype: torch.dtype) -> None:
        self.links, self.momenta, self.dtype = links, momenta, dtype

    def kick(self, action: Functional, size: float) -> None:
        by_links = gradient(action, self.links.to(self.dtype)).to(self.links.dtype)
        self.momenta = self.momenta - size * as_derivative(self.links, by_links)

    def drift(self, step: float) -> None:
        self.links = reunitarize(product(exp_algebra(step * self.momenta), self.links))

    def end(self) -> tuple[Tensor, Tensor]:
        return self.links, self.momenta


class AngleMotion:
    """The same for U(1), with P = i p. Real arithmetic is several times faster in plain torch."""

    def __init__(self, links: Tensor, momenta: Tensor, dtype: torch.dtype) -> None:
        self.links, self.angles, self.speeds, self.dtype = links, links.angle(), momenta.imag, dtype
        # Looking for an open boundary would stall a GPU.
        self.present = links != 0 if links.device.type != "cpu" or is_open(links) else None

    def kick(self, action: Functional, size: float) -> None:
        links = self.links
        if isinstance(action, GaugeAction) and (weights := weights_of(action)):
            # A weight commutes with a turn of its link, so autograd need not go through it.
            action, links = standard_part(action), weights.times(links)
        turned = gradient(action, links.to(self.dtype)) * links.conj()
        self.speeds = self.speeds.add(turned.imag, alpha=-size / 2)

    def drift(self, step: float) -> None:
        self.angles = self.angles.add(self.speeds, alpha=step)
        self.links = torch.complex(self.angles.cos(), self.angles.sin())
        self.links = self.links if self.present is None else self.links * self.present

    def end(self) -> tuple[Tensor, Tensor]:
        return self.links, 1j * self.speeds


class PackedMotion:
    """The same on fields that stay packed. Kicks wait for the next drift, and share its pass."""

    def __init__(self, links: Tensor, momenta: Tensor, dtype: torch.dtype) -> None:
        self.like, self.force, self.momenta = links, _group.Force(), algebra(links)
        self.links = scratch(links)
        self.rounded = self.links if dtype == links.dtype else scratch(links, dtype)
        self._move(0.0, links=dense(links), given=dense(momenta))

    def kick(self, action: Functional, size: float) -> None:
        if force := direct_force(action, self.rounded, -size / 2, self.force):
            self.force = force
            return
        links = empty_field(self.rounded.tensor)
        launch("Copy", stencil(links), source=self.rounded, target=links)
        by_links = gradient(action, links, packed=self.rounded.tensor)
        direct = _group.gradient_to_force(self.rounded, by_links, -size / 2, self.force.direct)
        self.force = self.force._replace(direct=direct)

    def drift(self, step: float) -> None:
        self._move(step)
        refresh(self.rounded, stencil(self.rounded.tensor))

    def end(self) -> tuple[Tensor, Tensor]:
        links, momenta = empty_field(self.like), empty_field(self.like)
        self._move(0.0, moved=links, left=momenta)
        refresh(links, stencil(links))
        refresh(momenta, stencil(links))
        return links, momenta

    def _move(self, step: float, **ends: Tensor) -> None:
        wide = self.rounded is not self.links
        fields = {"links": self.links, "moved": self.links if wide else None} | ends
        launch(
            "Drift",
            (stencil if "given" in ends else own_sites)(self.rounded.tensor),
            rounded=self.rounded,
            momenta=self.momenta,
            step=step,
            wide=wide,
            **fields,
            **self.force._asdict(),
        )
        self.force = _group.Force()


AnyMotion = Motion | AngleMotion | PackedMotion


def begin_motion(links: Tensor, momenta: Tensor, dtype: torch.dtype) -> AnyMotion:
    packed = fused(links, momenta, kernel=Kernel.DYNAMICS)
    kind = AngleMotion if is_u1(links) else PackedMotion if packed else Motion
    return kind(links, momenta.to(links.dtype), dtype)

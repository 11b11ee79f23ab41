"""Exact results of 2D U(1) with the Wilson action on a torus (appendix E of arXiv:2307.04742)."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from torchlat._arguments import typed
from torchlat._errors import InputError

__all__ = ["b2", "charge_squared", "cv_log_density", "log_partition", "wilson_loop"]

Array = NDArray[np.float64]


def _volume(lattice: Sequence[int], beta: float) -> int:
    if len(lattice) != 2 or min(lattice) < 1 or not 0 <= beta < math.inf:
        raise InputError(f"exact U(1) needs two extents and beta >= 0, got {list(lattice)}, {beta}")
    return math.prod(lattice)


def _characters(beta: float, volume: int) -> tuple[Array, Array]:
    """The representations r that matter, and R_r = I_r / I_0."""
    reach = 8 + math.ceil(12 * math.sqrt(beta / min(volume, 4)))
    r = np.arange(-reach, reach + 1, dtype=np.float64)
    return r, np.asarray(special.ive(r, beta) / special.ive(0, beta), np.float64)


def _quadrature(beta: float, r: Array) -> tuple[Array, Array]:
    """Nodes phi / pi that resolve the representations r, and their weights in one plaquette."""
    nodes, weights = special.roots_legendre(200 + 4 * len(r))
    density = weights / 2 * np.exp(beta * (np.cos(np.pi * nodes) - 1)) / special.ive(0, beta)
    return nodes, density


@typed
def log_partition(lattice: Sequence[int], beta: float) -> float:
    """ln Z for the Haar measure of total weight 1 and the action that is 0 on a cold field."""
    volume = _volume(lattice, beta)
    ratios = _characters(beta, volume)[1]
    return volume * math.log(special.ive(0, beta)) + math.log(np.sum(ratios**volume))


@typed
def wilson_loop(lattice: Sequence[int], beta: float, area: int = 1) -> float:
    """<W> of any loop of this area that fits the lattice. Area 1 is the plaquette."""
    volume = _volume(lattice, beta)
    if not 0 <= area <= volume:
        raise InputError(f"a loop of area {area} does not fit a lattice of {volume} sites")
    ratios = _characters(beta, volume)[1]
    return float(
        np.sum(ratios[:-1] ** (volume - area) * ratios[1:] ** area) / np.sum(ratios**volume)
    )


@typed
def charge_squared(lattice: Sequence[int], beta: float) -> float:
    """<Q^2> of the geometric charge."""
    volume = _volume(lattice, beta)
    r, ratios = _characters(beta, volume)
    nodes, density = _quadrature(beta, r)
    turns = nodes / 2  # phi / 2 pi
    a = -np.cos(np.pi * np.outer(r, nodes)) @ (density * turns**2)
    b = -np.sin(np.pi * np.outer(r, nodes)) @ (density * turns)
    terms = a * ratios ** (volume - 1) + (volume - 1) * b**2 * ratios ** max(volume - 2, 0)
    return float(max(-volume * terms.sum() / np.sum(ratios**volume), 0))


@typed
def b2(lattice: Sequence[int], beta: float) -> float:
    """-(<Q^4> - 3 <Q^2>^2) / (12 <Q^2>), from the Fourier transform of Z(theta)."""
    volume, square = _volume(lattice, beta), charge_squared(lattice, beta)
    r, count = _characters(beta, volume)[0], 2 * math.ceil(3 + 8 * math.sqrt(square))
    nodes, density = _quadrature(beta, r)
    angles = np.arange(count) / count  # theta / 2 pi
    z = [
        np.sum((np.cos(np.pi * np.outer(r + angle, nodes)) @ density) ** volume) for angle in angles
    ]
    chances, q = np.fft.fft(z).real, np.fft.fftfreq(count, 1 / count)
    return float(-(chances @ q**4 / chances.sum() - 3 * square**2) / (12 * square)) if square else 0


@typed
def cv_log_density(lattice: Sequence[int], beta: float, cv: ArrayLike) -> Array:
    """ln p(Q_meta) - ln p(0): what a converged plain bias equals.

    p is the Fourier transform, in k at 2 pi Q_meta, of sum_r [mean of exp(beta cos phi + i k sin
    phi + i r phi)]^V. Where p is below 1e-14 V p(0), rounding wins, and this is NaN.
    """
    volume = _volume(lattice, beta)
    points = np.append(np.asarray(cv, np.float64).ravel(), 0.0)
    # The images of the discrete transform lie beyond all weight, and beyond the points asked for.
    spread = math.sqrt(volume / max(beta, 2)) / (2 * math.pi)
    dk = 1 / (2 * np.abs(points).max() + 24 * spread + 4)
    blocks: list[Array] = []
    while not blocks or np.abs(blocks[-1]).max() > 1e-15 * blocks[0][0]:
        k = (len(blocks) * 256 + np.arange(256)) * dk
        if k[0] > 40 * (beta + 10):
            raise InputError(f"the density of Q_meta is too rough to resolve on {list(lattice)}")
        count = 2 * math.ceil(k[-1] + beta + 60)
        phi = 2 * np.pi * np.arange(count) / count
        plaquette = np.exp(beta * (np.cos(phi) - 1) + 1j * k[:, None] * np.sin(phi))
        blocks.append(
            np.sum((np.fft.fft(plaquette).real / count / special.ive(0, beta)) ** volume, 1)
        )
    transform = np.concatenate(blocks)
    k = np.arange(len(transform)) * dk
    transform[0] /= 2
    density = np.cos(2 * np.pi * np.outer(points, k)) @ transform
    resolved = np.where(density > 1e-14 * volume * density[-1], density / density[-1], np.nan)
    return np.asarray(np.log(resolved[:-1]).reshape(np.shape(cv)))

"""The staggered operator as a dense matrix, written entry by entry from its definition."""

import itertools

import numpy as np
import torch


def dense_operator(links, mass):
    """(B, V N, V N)"""
    lattice, colours = links.shape[2:-2], links.shape[-1]
    x = np.indices(lattice).reshape(len(lattice), -1)
    count, flat = x.shape[1], links.flatten(2, -3)
    hops = links.new_zeros(len(links), count, count, colours, colours)
    for mu, extent in enumerate(lattice):
        ahead = x.copy()
        ahead[mu] += 1
        sign = (-1.0) ** (x[:mu].sum(0) + (mu == 0) * (ahead[mu] == extent))
        target = np.ravel_multi_index(ahead, lattice, "wrap")
        hops[:, np.arange(count), target] += flat[:, mu] * links.new_tensor(sign)[:, None, None] / 2
    hops = hops.transpose(2, 3).reshape(len(links), count * colours, -1)
    return hops - hops.mH + mass * torch.eye(count * colours).to(links)


def dense_normal(links, mass):
    """D^dagger D on the even sites, and which entries of a flattened field those are."""
    sites = itertools.product(*map(range, links.shape[2:-2]))
    even = torch.tensor([sum(x) % 2 == 0 for x in sites]).repeat_interleave(links.shape[-1])
    operator = dense_operator(links, mass)
    return (operator.mH @ operator)[:, even][:, :, even], even

"""Trajectory lengths in docs/su3.md: python tools/studies/su3_lengths.py"""

import torch
from _common import write_table

import torchlat as tl

LENGTHS, TIME, REPEATS = (1, 2, 4, 8, 16), 16, 2


def smooth_density(state: tl.State) -> torch.Tensor:
    return tl.charge_density(tl.stout(state.links, steps=20)).flatten()


if __name__ == "__main__":
    action, random = tl.GaugeAction(1.25, "dbw2"), tl.RandomStream(0)
    state = tl.State(tl.cold_start([16] * 4).to(torch.complex64))
    for _ in range(20):
        state = tl.HeatBath(action, 1, 0, 3).step(state, random)[0]
    cells = []
    for length in LENGTHS:
        hmc, densities = tl.HMC(action, "omf4", 5 * length, length), [smooth_density(state)]
        for _ in range(REPEATS):
            for _ in range(TIME // length):  # with no accept step, whose luck would add noise
                momenta = tl.samplers.draw_momenta(state.links, random)
                state = tl.State(hmc.trajectory(state.links, momenta)[0])
            densities.append(smooth_density(state))
        cells.append(f"{torch.stack(densities).corrcoef().diagonal(1).mean():.2f}")
    write_table("su3.md", "lengths", [["Length", *LENGTHS], ["Correlation", *cells]])

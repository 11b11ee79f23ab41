"""Every sampler on fake CUDA tensors. It runs in its own process, since it changes torch."""

import ctypes
import sys

import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchlat as tl
from torchlat.lattice._colouring import colour_classes


class OnlyOnTheGPU(TorchDispatchMode):
    """Fake tensors have no values, so waiting for one fails by itself. This catches the rest."""

    calls = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        tensors = [leaf for leaf in tree_leaves((args, result)) if isinstance(leaf, torch.Tensor)]
        if function.namespace != "prim":
            assert all(t.device.type == "cuda" or t.ndim == 0 for t in tensors), function
            assert all(
                t.device.type == "cuda" for t in tree_leaves(result) if torch.is_tensor(t)
            ), function
        self.calls += 1
        return result


def su3_streams(grid):
    action, bias = tl.GaugeAction(1.0, "dbw2"), tl.BiasAction(tl.SmearedCharge(0.12, 1), grid)
    levels = [tl.Level([bias], "leapfrog_position"), tl.Level([action], "leapfrog_position")]
    hmc = tl.Chain(tl.HMC(levels, force_dtype=torch.complex64), tl.ParityFlip((bias,)))
    return [tl.Stream(tl.HeatBath(tl.GaugeAction(6.0), 1, 1)), tl.Stream(hmc, bias)]


def u1_streams(grid):
    action, bias = tl.GaugeAction(1.0), tl.BiasAction(tl.plaquette_charge, grid)
    biased = tl.Chain(tl.Metropolis(action, bias), tl.HMC([action, bias], "leapfrog", 1))
    return [tl.Stream(tl.Metropolis(action)), tl.Stream(biased, bias)]


for guard in sys.argv[1:]:
    ctypes.CDLL(guard)
device, grid = torch.device("cuda", 0), tl.GridBias(interpolation="cubic")
for lattice, streams in (((4, 4, 4, 4), su3_streams), ((4, 4), u1_streams)):
    with FakeTensorMode(), tl.backend("torch"), torch.autograd.set_multithreading_enabled(False):
        grid.values = torch.zeros(801, dtype=torch.float64, device=device)
        random = tl.RandomStream(0, 2, device=device)
        state = tl.State(tl.cold_start(lattice, 2, device=device))
        colour_classes(lattice, False, device)  # tables are sent over once, before the first sweep
        with OnlyOnTheGPU() as watcher:
            states, info = tl.ParallelTempering(streams(grid)).step([state, state], random)
            tl.Metadynamics(well_tempered=10).deposit(grid, info.streams[1]["cv_path"])
    print(states[0].links.device, watcher.calls > 1000)

"""Every sampler on fake CUDA tensors. It runs in its own process, since it changes torch."""

import ctypes
import sys
from contextlib import nullcontext

import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchlat as tl
from torchlat.lattice._colouring import colour_classes
from torchlat.samplers import _motion


class StayOn(TorchDispatchMode):
    """Fake tensors have no values, so waiting for one fails by itself. This catches the rest."""

    def __init__(self, device):
        super().__init__()
        self.device, self.calls = device, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        tensors = [leaf for leaf in tree_leaves((args, result)) if isinstance(leaf, torch.Tensor)]
        # Python numbers appear as CPU tensors of no dimensions.
        assert all(t.device == self.device or t.ndim == 0 for t in tensors), function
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
    independent = tl.flows.IndependenceMetropolis(tl.flows.HaarPrior((4, 4)), action)
    return [tl.Stream(tl.Chain(tl.Metropolis(action), independent)), tl.Stream(biased, bias)]


def without_autograd(function, links):
    """A torch built without CUDA will not run its engine on CUDA tensors, even on fake ones."""
    function(links)
    return torch.empty_like(links)


def watch_steps(device):
    grid = tl.GridBias(interpolation="cubic")
    for lattice, streams in (((4, 4, 4, 4), su3_streams), ((4, 4), u1_streams)):
        with FakeTensorMode() if device.type == "cuda" else nullcontext(), tl.backend("torch"):
            grid.values = torch.zeros(801, dtype=torch.float64, device=device)
            random = tl.RandomStream(0, 2, device=device)
            state = tl.State(tl.cold_start(lattice, 2, device=device))
            colour_classes(lattice, False, device)  # sent over once, before the first sweep
            with StayOn(device) as watcher:
                states, info = tl.ParallelTempering(streams(grid)).step([state, state], random)
                tl.Metadynamics(well_tempered=10).deposit(grid, info.streams[1]["cv_path"])
        print(states[0].links.device.type, watcher.calls > 1000)


watch_steps(torch.device("meta"))  # no values either, and here the backward passes run too
for guard in sys.argv[1:]:
    ctypes.CDLL(guard)
    _motion.gradient = without_autograd
watch_steps(torch.device("cuda", 0))

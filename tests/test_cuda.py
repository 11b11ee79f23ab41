"""What can be checked of the GPU code without a GPU."""

import ctypes
import re
from pathlib import Path

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchlat as tl
from torchlat.kernels import _backend, _build
from torchlat.kernels._launch import Library
from torchlat.kernels._u1 import sweep_moves
from torchlat.lattice._colouring import colour_classes

KERNELS = re.findall(r"EXPORT\((\w+)\)", (_build.SOURCES / "su3_kernels.h").read_text())[1:]


def test_nvcc_compiles_and_links_every_kernel():
    try:
        command = _build.cuda_command([80, 90])
    except _build.BuildError as error:
        pytest.skip(str(error))
    library = ctypes.CDLL(str(_build.build(command)))
    assert len(KERNELS) > 10
    assert all(hasattr(library, name) for name in KERNELS)


def test_cuda_source_thread_by_thread(monkeypatch):
    flags = f"-DTL_SCALAR -I{Path(__file__).with_name('cuda_on_cpu')} -x c++"
    command = [*_build.cpu_command(flags=flags)[:-1], str(_build.SOURCES / "cuda.cu")]
    monkeypatch.setitem(_backend._libraries, torch.device("cpu"), Library(_build.build(command)))
    monkeypatch.delitem(_backend.checks, "U(1)")
    launched, launch = set(), Library.launch
    monkeypatch.setattr(
        Library, "launch", lambda self, name, *rest: launched.add(name) or launch(self, name, *rest)
    )
    _backend.compare_with_torch(torch.device("cpu"))
    assert launched == set(KERNELS)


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


@pytest.mark.parametrize(
    ("lattice", "streams"), [((4, 4, 4, 4), su3_streams), ((4, 4), u1_streams)]
)
def test_plain_torch_stays_on_the_gpu_and_never_waits(request, lattice, streams):
    for cached in (colour_classes, sweep_moves):
        request.addfinalizer(cached.cache_clear)
        cached.cache_clear()
    with FakeTensorMode(), tl.backend("torch"):
        device = torch.device("cuda", 0)
        grid = tl.GridBias.__new__(tl.GridBias)
        torch.nn.Module.__init__(grid)
        vars(grid).update(cv_min=-8.0, cv_max=8.0, bins=80, wall=1000.0, interpolation="cubic")
        grid.register_buffer("values", torch.zeros(81, dtype=torch.float64, device=device))
        random = tl.RandomStream(0, 2, device=device)
        state = tl.State(tl.cold_start(lattice, 2, device=device))
        colour_classes(lattice, False, device)  # tables are sent over once, before the first sweep
        with OnlyOnTheGPU() as watcher:
            states, info = tl.ParallelTempering(streams(grid)).step([state, state], random)
            tl.Metadynamics(well_tempered=10).deposit(grid, info.streams[1]["cv_path"])
    assert watcher.calls > 1000
    assert states[0].links.device == device

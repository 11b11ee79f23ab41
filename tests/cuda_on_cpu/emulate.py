"""The GPU kernels through NVIDIA's bindings and driver.cpp, in a process of their own.

python tests/cuda_on_cpu/emulate.py [N] prints what was launched and fetched, as JSON.
"""

import ctypes
import json
import sys
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import torch

import torchlat as tl
from torchlat.kernels import _backend, _build
from torchlat.kernels._gpu import GpuLibrary

colours = int(sys.argv[1]) if sys.argv[1:] else 3
flags = f"-O1 -DTL_SCALAR -fvisibility=default -I{_build.SOURCES} -Wl,-soname,libcuda.so.1"
source = str(Path(__file__).with_name("driver.cpp"))
path = _build.build([*_build.cpu_command(None, flags, colours)[:-1], source], colours)
driver = ctypes.CDLL(str(path), ctypes.RTLD_GLOBAL)
torch.cuda.current_stream = lambda _: SimpleNamespace(cuda_stream=0x5EED)
launches, needed, fetched = Counter(), Counter(), Counter()


def counter(name):
    return ctypes.c_int64.in_dll(driver, name)


class Counted(GpuLibrary):
    def launch(self, name, passes, arguments):
        counter("needed_bytes").value = counter("fetched_bytes").value = 0
        super().launch(name, passes, arguments)
        launches[name] += len(passes)
        needed[name] += counter("needed_bytes").value
        fetched[name] += counter("fetched_bytes").value


def tempered_u1():
    action, random = tl.GaugeAction(2.0), tl.RandomStream(1, 40)
    grids = [tl.GridBias(-2, 2, 4, interpolation="cubic", values=[0, k, 0, -k, 1]) for k in (1, 2)]
    biases = [None, *(tl.BiasAction(tl.plaquette_charge, grid) for grid in grids)]
    streams = [tl.Stream(tl.Metropolis(action, bias, sweeps=2)) for bias in biases]
    states = [tl.State(tl.hot_start([6, 5], random).to(torch.complex64)) for _ in streams]
    states, info = tl.ParallelTempering(streams, 3).step(states, random)
    return torch.stack([state.links for state in states]), info.origin


cpu = torch.device("cpu")
if colours != 3:
    _backend._libraries[cpu, 3] = _backend._libraries[cpu, colours] = Counted(path, 0)
    _backend._LATTICES = _backend._LATTICES[1:]  # the one that is packed for the threads
    assert not _backend.compare_with_torch(cpu, colours)
    print(json.dumps({"checked": sorted(launches)}))
    sys.exit()

on_a_cpu = tempered_u1()
_backend._libraries[cpu, 3] = Counted(path, 0)
assert not _backend.compare_with_torch(cpu)
torch.testing.assert_close(tempered_u1(), on_a_cpu)
found = {"checked": sorted(launches)}

action, random = tl.GaugeAction(1.25, "dbw2"), tl.RandomStream(0)
ctypes.c_int.in_dll(driver, "counting").value, counter("smallest_grid").value = 1, 10**9
tl.HeatBath(action).step(tl.State(tl.cold_start([8] * 4).to(torch.complex64)), random)
found["blocks of a sweep on 8^4"] = counter("smallest_grid").value

levels = [tl.Level([tl.SmearedCharge()], "leapfrog", 5), tl.Level([action], "omf4")]
launches.clear()
tl.HMC(levels, force_dtype=torch.complex64).step(tl.State(tl.cold_start([4] * 4)), random)
found["launches of a trajectory"] = launches.total()
found["fetched over needed"] = {name: round(fetched[name] / needed[name], 2) for name in +needed}
print(json.dumps(found))

"""What can be checked of the GPU code without a GPU."""

import ctypes
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from torchlat.kernels import _backend, _build
from torchlat.kernels._launch import Library

KERNELS = re.findall(r"EXPORT\((\w+)\)", (_build.SOURCES / "su3_kernels.h").read_text())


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


def test_plain_torch_stays_on_the_gpu_and_never_waits(tmp_path):
    folder, root, guards = Path(__file__).with_name("cuda_on_cpu"), Path(torch.__file__).parent, []
    if not torch.version.cuda:
        guards = [tmp_path / "guard.so"]
        flags = ["-std=c++20", "-shared", "-fPIC", f"-I{root}/include", f"-L{root}/lib", "-lc10"]
        subprocess.run(["g++", folder / "device_guard.cpp", "-o", *guards, *flags], check=True)
    printed = subprocess.check_output(
        [sys.executable, folder / "fake_steps.py", *guards], text=True
    )
    assert printed == "meta True\n" * 2 + "cuda True\n" * 2

"""What can be checked of the GPU code without a GPU."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from cuda.bindings import nvrtc
from torch.utils._python_dispatch import TorchDispatchMode

import torchlat as tl
from torchlat.cli import main
from torchlat.kernels import _backend, _build, _gpu
from torchlat.recipe._reading import load_recipe
from torchlat.run import _machine

FOLDER = Path(__file__).with_name("cuda_on_cpu")
OF_ANY_N, OF_SU3 = (
    re.findall(r"EXPORT\((\w+)\)", part)
    for part in (_build.SOURCES / "gauge_kernels.h").read_text().split("TL_SU3_KERNELS")
)
KERNELS = [*OF_ANY_N, *OF_SU3, "U1Metropolis"]
NEWEST = max(nvrtc.nvrtcGetSupportedArchs()[1])


def printed_by(script, *arguments):
    return subprocess.check_output([sys.executable, FOLDER / script, *arguments], text=True)


@pytest.mark.parametrize(("architecture", "colours"), [(80, 3), (90, 5), (NEWEST, 2)])
def test_nvrtc_compiles_every_kernel_with_no_toolkit(monkeypatch, architecture, colours):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(_gpu, "_OPTIONS", [*_gpu._OPTIONS, "--Ofast-compile=max"])
    path = tl.kernels.build_for_gpu(architecture, colours)
    compiled = re.findall(rf"'(\w+)' for 'sm_{architecture}'", path.with_suffix(".log").read_text())
    names = KERNELS if colours == 3 else OF_ANY_N
    assert set(compiled) == {f"{name}_{kind}" for name in names for kind in ("float", "double")}
    assert path.read_bytes().startswith(b"\x7fELF")


def test_a_build_made_ahead_needs_no_compiler(monkeypatch, tmp_path, capsys):
    cpu, ahead = torch.device("cpu"), _backend.library(torch.device("cpu")).path
    for suffix in (".so", ".passed"):
        (tmp_path / ahead.with_suffix(suffix).name).symlink_to(ahead.with_suffix(suffix))
    monkeypatch.setenv("TORCHLAT_CACHE", str(tmp_path))
    monkeypatch.setattr(_gpu, "_compile", lambda architecture, _: (b"for %d" % architecture, b""))
    assert main(["compile", "--gpus", "80,90"]) == 0
    assert len(capsys.readouterr().out.split()) == 3

    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CXX", raising=False)
    monkeypatch.delattr(_gpu, "_compile")
    monkeypatch.setattr(_backend, "_libraries", {})
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (8, 6))
    monkeypatch.setattr(
        _gpu.GpuLibrary, "__init__", lambda self, path, _: vars(self).update(path=path)
    )
    assert _gpu.GpuLibrary.of(torch.device("cuda", 0)).path.read_bytes() == b"for 80"
    assert _backend.library(cpu).path == tmp_path / ahead.name


def test_the_cache_tells_versions_of_nvrtc_apart_and_serves_a_node_with_none(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHLAT_CACHE", str(tmp_path))
    monkeypatch.setattr(_gpu, "_compile", lambda *_: (b"code", b""))
    first = tl.kernels.build_for_gpu(80)
    monkeypatch.setattr(nvrtc, "nvrtcVersion", lambda: (0, 99, 1))
    assert (newest := tl.kernels.build_for_gpu(80)) != first
    monkeypatch.setitem(sys.modules, "cuda.bindings.nvrtc", None)
    assert tl.kernels.build_for_gpu(80) == newest


def test_a_torch_for_rocm_is_told_the_truth(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHLAT_CACHE", str(tmp_path))
    monkeypatch.setattr(torch.version, "hip", "6.2")
    with pytest.raises(RuntimeError, match="NVIDIA's GPUs only"):
        tl.kernels.build_for_gpu(90)


def test_the_kernels_thread_by_thread_through_the_driver():
    found = json.loads(printed_by("emulate.py"))
    assert set(found["checked"]) == set(KERNELS)
    packed = ["HeatBath", "LoopParts", "LoopForce", "RotationBackward", "InsertAtLinks"]
    assert {found["fetched over needed"][name] for name in packed} == {1.0}
    assert (
        found["fetched over needed"]["KineticEnergy"] == 4.0
    )  # a double a sector, in torch's layout
    assert found["blocks of a sweep on 8^4"] == 32


def test_the_kernels_of_a_large_group_thread_by_thread():
    assert set(json.loads(printed_by("emulate.py", "7"))["checked"]) == set(OF_ANY_N)


def test_whole_runs_on_a_pretended_gpu(tmp_path):
    waits = json.loads(printed_by("pretended_runs.py", tmp_path))
    assert waits["pretence"] == {"refuses": 3, "waits": 3}
    assert set(waits) > {
        "local",
        "bubbles",
        "schwinger",
        "staggered",
    }  # whose moves and solves read back
    for name in ("u1", "growing", "su3", "u1 flow", "su3 flow"):
        # A flow first looks for an open boundary, and later for a change of its weights.
        assert set(waits[name]["equilibrate"]) == {int("flow" in name)}, name
        assert max(waits[name]["measure"]) <= 3, name
    assert max(waits["su3"]["build"]) < 20


def test_plain_torch_stays_on_the_gpu_and_never_waits(tmp_path):
    root, guards = Path(torch.__file__).parent, []
    if not torch.version.cuda:
        guards = [tmp_path / "guard.so"]
        flags = ["-std=c++20", "-shared", "-fPIC", f"-I{root}/include", f"-L{root}/lib", "-lc10"]
        subprocess.run(["g++", FOLDER / "device_guard.cpp", "-o", *guards, *flags], check=True)
    assert printed_by("fake_steps.py", *guards) == "meta True\n" * 2 + "cuda True\n" * 2


def test_the_first_use_check_does_not_mind_tf32(monkeypatch):
    class RoundedProducts(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            is_product = function.overloadpacket in (torch.ops.aten.bmm, torch.ops.aten.mm)
            return 1.01 * result if is_product and result.dtype == torch.complex64 else result

    _backend.library(torch.device("cpu"))
    monkeypatch.setattr(_backend, "_LATTICES", [(3, 3, 3, 3)])
    single = tl.cold_start([3] * 4).to(torch.complex64)
    with RoundedProducts():
        assert not torch.equal(single @ single, single)
        assert not _backend.compare_with_torch(torch.device("cpu"))


def test_an_old_driver_and_a_full_gpu_take_one_line(monkeypatch, tmp_path, capsys):
    def empty(*sizes, device=None, real=torch.empty, **options):
        if device is not None and torch.device(device).type == "cuda":
            raise RuntimeError("The NVIDIA driver on your system is too old (found version 12040).")
        return real(*sizes, device=device, **options)

    def full(**_):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 20.00 GiB.")

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "empty", empty)
    assert main(["run", "su3_hmc", "device=cuda", f"out={tmp_path / 'run'}"]) == 2
    assert main(["doctor"]) == 0
    monkeypatch.setattr("torchlat.cli._doctor.doctor", full)
    assert main(["doctor"]) == 1
    printed = capsys.readouterr()
    old, memory = printed.err.splitlines()
    assert "update the driver" in old
    assert "update the driver" in printed.out.splitlines()[-1]
    assert "out of GPU memory: take fewer replicas" in memory


@pytest.mark.parametrize("steps", [1, 3])
def test_the_memory_check_knows_what_plain_torch_keeps(steps):
    recipe, kept = load_recipe("su3_metad", {"cv.steps": steps}), {}
    links = tl.cold_start([3] * 4).requires_grad_()

    def keep(tensor):
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with tl.backend("torch"), torch.autograd.graph.saved_tensors_hooks(keep, lambda x: x):
        tl.SmearedCharge(steps=steps)(links)
    held = sum(storage.nbytes() for storage in kept.values()) / 3**4
    assert 0.7 * held < _machine.bytes_per_site(recipe, kernels=False) < 1.4 * held

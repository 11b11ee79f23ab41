"""Fused C++ and CUDA kernels: their build, their torch operators, and when they are used."""

from torchlat.kernels._backend import backend
from torchlat.kernels._build import compile_command
from torchlat.kernels._gpu import build_for_gpu
from torchlat.kernels._launch import timings
from torchlat.kernels._memory import release_memory

__all__ = ["backend", "build_for_gpu", "compile_command", "release_memory", "timings"]

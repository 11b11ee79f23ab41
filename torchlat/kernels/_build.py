"""Compile the kernels for the machine at hand, once."""

import hashlib
import os
import platform
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from torchlat._errors import BuildError
from torchlat._files import atomic_write

SOURCES = Path(__file__).with_name("csrc")


def cache_directory() -> Path:
    if chosen := os.environ.get("TORCHLAT_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchlat"


def cpu_compilers() -> list[str]:
    """Those that are installed, the fastest first: clang's kernels beat g++'s by a fifth."""
    chosen = os.environ.get("CXX")
    versioned = [f"clang++-{version}" for version in range(30, 13, -1)]
    candidates = [chosen] if chosen else ["clang++", *versioned, "g++", "c++"]
    found = [name for name in candidates if shutil.which(shlex.split(name)[0])]
    if not found:
        raise BuildError(f"no C++ compiler found (tried {chosen or 'clang++, g++, c++'}); set CXX")
    return found


def cpu_command(
    compiler: str | None = None, flags: str | None = None, colours: int = 3
) -> list[str]:
    words = shlex.split(compiler or cpu_compilers()[0])
    if flags is None:
        native = "-march=native" if platform.machine() == "x86_64" else "-mcpu=native"
        flags = os.environ.get("TORCHLAT_CXXFLAGS", native)
    # No -ffast-math: the accept step relies on NaN, and it would switch off denormals for torch.
    fixed = "-std=c++17 -O2 -fno-math-errno -Wno-psabi -shared -fPIC -fvisibility=hidden"
    # With "fast", clang rounds two copies of a kernel differently. With "on", g++ 12 fuses nothing.
    fixed += f" -ffp-contract={'on' if 'clang' in _version(words[0]) else 'fast'}"
    # The loops are vectorised by hand, and g++ 12 miscompiles one when it tries again.
    fixed += " -fno-tree-vectorize -ftree-slp-vectorize"
    fixed += f" -DTL_COLOURS={colours}"
    return [*words, *fixed.split(), *shlex.split(flags), str(SOURCES / "cpu.cpp")]


def compile_command() -> list[str]:
    """What compiles the kernels for this CPU, short of `-o`."""
    return cpu_command()


def build(command: list[str], colours: int = 3) -> Path:
    """The library that `command` makes, from the cache if it is there."""

    def make() -> bytes:
        with tempfile.TemporaryDirectory() as scratch:
            _run([*command, "-o", f"{scratch}/kernels.so"])
            return Path(scratch, "kernels.so").read_bytes()

    source = Path(command[-1]).read_bytes()
    compiler = fingerprint(command[:-1], _version(command[0]), source)[:8]
    library = cache_directory() / f"{_cpu_name(colours)}-{compiler}.so"
    return compiled_once(library, Path(command[0]).name, make)


def checked_builds(colours: int = 3) -> list[Path]:
    """The libraries in the cache that have passed on this kind of CPU, whatever compiled them."""
    passed = sorted(cache_directory().glob(f"{_cpu_name(colours)}-*.passed"))
    return [path.with_suffix(".so") for path in passed]


def compiled_once(path: Path, compiler: str, make: Callable[[], bytes]) -> Path:
    """There is no lock for a killed build to leave behind.

    Processes that start together each compile, and each puts a whole file in place.
    """
    if path.exists():
        return path
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BuildError(f"cannot create {path.parent}: set TORCHLAT_CACHE") from error
    print(f"torchlat: compiling kernels with {compiler}, once, into {path}", file=sys.stderr)
    start, code = time.perf_counter(), make()
    with atomic_write(path) as file:
        file.write(code)
    print(f"torchlat: compiled in {time.perf_counter() - start:.0f} s", file=sys.stderr)
    return path


def fingerprint(*settings: object) -> str:
    """Of the sources and these settings."""
    digest = hashlib.sha256(repr(settings).encode())
    for source in sorted(SOURCES.iterdir()):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def processor() -> dict[str, str]:
    """The first core's entry in /proc/cpuinfo, where there is one."""
    try:
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0]
    except OSError:
        return {"model name": platform.processor()}
    pairs = (line.partition(":") for line in first.splitlines())
    return {key.strip(): value.strip() for key, _, value in pairs}


def _cpu_name(colours: int) -> str:
    """The nodes of a cluster differ, and share a home directory."""
    features = [processor().get(key) for key in ("model name", "flags", "Features", "CPU part")]
    return f"cpu-su{colours}-{fingerprint(platform.machine(), features)}"


def _version(compiler: str) -> str:
    return _run([compiler, "--version"])


def _run(command: list[str]) -> str:
    result = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if -result.returncode in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        raise KeyboardInterrupt  # the job is being stopped, which is no reason for plain torch
    if result.returncode != 0:
        lines = result.stderr.strip().splitlines() or [f"exit status {result.returncode}"]
        cause = next((line for line in lines if "error" in line), lines[-1])
        raise BuildError(f"{Path(command[0]).name} failed: {cause}")
    return result.stdout

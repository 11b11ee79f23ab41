"""torchlat doctor and torchlat compile."""

import platform

import torch

from torchlat import __version__
from torchlat._errors import BuildError, InputError
from torchlat.cli._options import option
from torchlat.kernels._backend import chosen_backend, library, status
from torchlat.kernels._build import cache_directory, processor
from torchlat.kernels._gpu import build_for_gpu, start_gpu
from torchlat.kernels._launch import Library, thread_team


def doctor(colours: str) -> None:
    n = option("colours", colours, int, least=2, most=8) or 3
    print(f"torchlat {__version__}, torch {torch.__version__}, Python {platform.python_version()}")
    print(f"back end: {chosen_backend()}; kernels are cached in {cache_directory()}")
    threads = torch.get_num_threads() if thread_team() else "1 (this torch has no OpenMP)"
    name = processor().get("model name", platform.machine())
    print(f"cpu ({name}, threads: {threads}): {_verdict('cpu', n)}")
    for index in range(torch.cuda.device_count()):
        try:
            start_gpu(torch.device("cuda", index))
        except InputError as error:
            print(f"cuda:{index}: not in use, since {str(error).removeprefix('device: ')}")
        else:
            verdict = _verdict(f"cuda:{index}", n)
            print(f"cuda:{index} ({torch.cuda.get_device_name(index)}): {verdict}")
    if not torch.cuda.device_count():
        reason = "no GPU is visible" if torch.version.cuda else "this torch is built without it"
        print(f"cuda: not in use, since {reason}")


def compile_ahead(gpus: str, colours: str) -> None:
    architectures = option("gpus", gpus, list[int], least=10, most=999) or ()
    for n in option("colours", colours, list[int], least=2, most=8) or [3]:
        for architecture in architectures:
            print(build_for_gpu(architecture, n))
        built = library(torch.device("cpu"), n)
        if built.faults:
            raise BuildError("; ".join(built.faults.values()))
        print(built.path)


def _verdict(device: str, colours: int) -> str:
    if chosen_backend() == "torch":
        return "plain torch, as TORCHLAT_BACKEND asks"
    found = status(torch.device(device), colours)
    if not isinstance(found, Library):
        return f"plain torch, because {found}"
    lanes = found.lanes(torch.complex128)
    verdict = "which agree with plain torch"
    if found.faults:
        verdict = f"with plain torch in place of some, because {'; '.join(found.faults.values())}"
    return f"fused kernels ({found.path.name}, {lanes} lanes), {verdict}"

"""torchlat doctor."""

import platform

import torch

from torchlat import __version__
from torchlat.kernels._backend import chosen_backend, status
from torchlat.kernels._build import cache_directory, processor
from torchlat.kernels._launch import Library, thread_team


def doctor() -> None:
    print(f"torchlat {__version__}, torch {torch.__version__}, Python {platform.python_version()}")
    print(f"back end: {chosen_backend()}; kernels are cached in {cache_directory()}")
    threads = torch.get_num_threads() if thread_team() else "1 (this torch has no OpenMP)"
    print(
        f"cpu ({processor().get('model name', platform.machine())}, threads: {threads}): {_verdict('cpu')}"
    )
    for index in range(torch.cuda.device_count()):
        print(f"cuda:{index} ({torch.cuda.get_device_name(index)}): {_verdict(f'cuda:{index}')}")
    if not torch.cuda.is_available():
        print(
            f"cuda: not in use, since {'no GPU is visible' if torch.version.cuda else 'this torch is built without it'}"
        )


def _verdict(device: str) -> str:
    if chosen_backend() == "torch":
        return "plain torch, as TORCHLAT_BACKEND asks"
    found = status(torch.device(device))
    if not isinstance(found, Library):
        return f"plain torch, because {found}"
    lanes = found.lanes(torch.complex128)
    return f"fused kernels with {lanes} lanes in double precision, which agree with plain torch ({found.path.name})"

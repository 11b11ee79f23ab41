"""Replicas spread over Fabric ranks."""

import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

if TYPE_CHECKING:
    from lightning.fabric import Fabric

_PARENT = "TORCHLAT_PARENT"


def launched_ranks() -> tuple[int, int, int] | None:
    """The rank, the number of ranks, and those on this node, if a launcher started several."""
    env = os.environ
    if "LOCAL_RANK" in env and int(env.get("WORLD_SIZE", 1)) > 1:
        size = int(env["WORLD_SIZE"])
        return int(env.get("RANK", env["LOCAL_RANK"])), size, int(env.get("LOCAL_WORLD_SIZE", size))
    if int(env.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
        size = int(env["SLURM_STEP_NUM_TASKS"])
        return int(env["SLURM_PROCID"]), size, size // int(env.get("SLURM_NNODES", 1))
    return None


class Ranks:
    """This process among the others. Only small float64 tensors pass between them."""

    def __init__(self, fabric: "Fabric") -> None:
        self.fabric, self.device = fabric, fabric.device
        self.rank, self.size = fabric.global_rank, fabric.world_size

    @classmethod
    def join(cls, device: str, size: int, local_size: int, callbacks: list[Any]) -> "Ranks":
        from lightning.fabric import Fabric  # slow to import
        from lightning.fabric.plugins import environments

        accelerator, _, index = device.partition(":")
        if size == 1:
            devices: Any = [int(index)] if index else 1
            plugins: Any = environments.LightningEnvironment()
            return cls(
                Fabric(
                    accelerator=accelerator, devices=devices, plugins=plugins, callbacks=callbacks
                )
            )
        by_slurm = "LOCAL_RANK" not in os.environ
        fabric = Fabric(
            accelerator=accelerator,
            strategy="ddp",
            devices=local_size,
            num_nodes=size // local_size,
            plugins=environments.SLURMEnvironment()
            if by_slurm
            else environments.TorchElasticEnvironment(),
            callbacks=callbacks,
        )
        fabric.launch()
        return cls(fabric)

    def share(self, count: int) -> range:
        """This rank's part of `count` replicas."""
        return range(self.rank * count // self.size, (self.rank + 1) * count // self.size)

    def gather(self, values: Tensor, count: int) -> Tensor:
        """The rows of all `count` replicas, given those of this rank's share."""
        if self.size == 1:
            return values
        padded = values.new_zeros(-(-count // self.size), *values.shape[1:], device=self.device)
        padded[: len(values)] = values
        blocks = [torch.empty_like(padded) for _ in range(self.size)]
        try:
            torch.distributed.all_gather(blocks, padded)
        except RuntimeError as error:
            raise ConnectionError("lost contact with another rank; resume the run") from error
        lengths = [(r + 1) * count // self.size - r * count // self.size for r in range(self.size)]
        return torch.cat([block[:length] for block, length in zip(blocks, lengths, strict=True)])

    def any(self, flags: Sequence[bool]) -> list[bool]:
        """Which of the flags are set on at least one rank."""
        if self.size == 1:
            return list(flags)
        votes = self.gather(torch.tensor([flags], dtype=torch.float64), self.size)
        return [bool(vote) for vote in votes.any(0)]

    def broadcast(self, value: Any) -> Any:
        return self.fabric.broadcast(value) if self.size > 1 else value


class Workers:
    """The other ranks of `ranks=N`, on this machine. Each resumes the run from its directory.

    Fabric's own launcher would run the caller's whole script again in each.
    """

    def __init__(self, directory: Path, size: int) -> None:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        shared = {
            "MASTER_ADDR": "127.0.0.1",
            "MASTER_PORT": port,
            "WORLD_SIZE": size,
            "GROUP_RANK": 0,
        }
        self._before = dict(os.environ)
        os.environ.update({name: str(value) for name, value in shared.items()})
        os.environ.update(LOCAL_WORLD_SIZE=str(size), RANK="0", LOCAL_RANK="0")
        command = [sys.executable, "-m", "torchlat", "resume", str(directory)]
        own = {_PARENT: str(os.getpid()), "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        # In their own sessions, so that Ctrl-C reaches rank 0 alone, which then stops them in step.
        self.processes = [
            subprocess.Popen(
                command,
                env=os.environ | own | {"RANK": rank, "LOCAL_RANK": rank},
                start_new_session=True,
            )
            for rank in map(str, range(1, size))
        ]
        self.joined = threading.Event()
        threading.Thread(target=self._watch, daemon=True).start()

    def _watch(self) -> None:
        # Once joined, a lost rank is an error in the next exchange. Before, it is a long wait.
        while not self.joined.wait(0.1):
            if any(process.poll() is not None for process in self.processes):
                print(
                    "torchlat: error: a rank ended while starting; resume the run", file=sys.stderr
                )
                os._exit(1)

    def close(self) -> None:
        self.joined.set()
        if torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
        for process in self.processes:
            process.kill()
            process.wait()
        os.environ.clear()
        os.environ.update(self._before)


def follow_parent() -> None:
    """In a worker, end with rank 0 however that ends."""
    if _PARENT not in os.environ:
        return

    def watch() -> None:
        while os.getppid() == int(os.environ[_PARENT]):
            time.sleep(0.1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()

"""Replicas spread over Fabric ranks."""

import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import psutil
import torch
from torch import Tensor, distributed

from torchlat._errors import in_contact
from torchlat.recipe._schema import Recipe
from torchlat.recipe._splitting import slabs
from torchlat.run._launchers import LOOPBACK, Launch, Workers, launch
from torchlat.run._machine import own_device, rank_counts, resources

if TYPE_CHECKING:
    from lightning.fabric import Fabric

_PATIENCE = timedelta(minutes=10)  # for the slowest rank to start


class Ranks:
    """This process among the others. Only small things pass between them here.

    So many consecutive ranks as a lattice has `slabs` make a group, which has the same replicas.
    """

    def __init__(self, fabric: "Fabric", slabs: int = 1) -> None:
        self.fabric, self.device = fabric, fabric.device
        self.rank, self.size = fabric.global_rank, fabric.world_size
        self.slabs, self._groups = slabs, self.size // slabs

    @classmethod
    def join(cls, recipe: Recipe, callbacks: list[Any]) -> "Ranks":
        from lightning.fabric import Fabric  # slow to import
        from lightning.fabric.plugins.environments import LightningEnvironment

        found, own = launch(), own_device(recipe.device)
        options: dict[str, Any] = {"accelerator": own.type, "callbacks": callbacks}
        options["devices"] = 1 if own.index is None else [own.index]
        if found is None:
            return cls(Fabric(plugins=LightningEnvironment(), **options))

        class Joined(LightningEnvironment):
            """To Fabric each rank is a node of its own, so any layout of tasks and GPUs fits."""

            creates_processes_externally = property(lambda _: True)

            def local_rank(self) -> int:
                return 0

            def node_rank(self) -> int:
                return rank

        rank = found.rank
        _meet(found, recipe.rank_timeout)
        fabric = Fabric(strategy="ddp", num_nodes=found.size, plugins=Joined(), **options)
        fabric.launch()
        return cls(fabric, slabs(recipe))

    def share(self, count: int) -> range:
        """This rank's part of `count` replicas."""
        return self._share_of(self.rank, count)

    def _share_of(self, rank: int, count: int) -> range:
        group = rank // self.slabs
        return range(group * count // self._groups, (group + 1) * count // self._groups)

    def gather(self, values: Tensor, count: int) -> Tensor:
        """The rows of all `count` replicas, given those of this rank's share."""
        if self.size == 1:
            return values
        padded = values.new_zeros(-(-count // self._groups), *values.shape[1:], device="cpu")
        padded[: len(values)] = values
        blocks = [torch.empty_like(padded) for _ in range(self.size)]
        with in_contact():
            distributed.all_gather(blocks, padded)
        firsts = range(0, self.size, self.slabs)
        return torch.cat([blocks[r][: len(self._share_of(r, count))] for r in firsts]).to(
            self.device
        )

    def gather_objects(self, own: Any) -> list[Any]:
        found = [own] * self.size
        if self.size > 1:
            with in_contact():
                distributed.all_gather_object(found, own)
        return found

    def merge(self, replicas: Sequence[int], row: dict[str, Tensor]) -> dict[str, Tensor]:
        """The columns of all replicas, if each rank has those of any of them, or of none."""
        parts = self.gather_objects((replicas, {name: value.cpu() for name, value in row.items()}))
        numbers, rows = zip(*(part for part in parts if part[0]), strict=True)
        order = torch.tensor([n for each in numbers for n in each]).argsort()
        return {name: torch.cat([each[name] for each in rows])[order] for name in rows[0]}

    def any(self, flags: Sequence[bool]) -> list[bool]:
        """Which of the flags are set on at least one rank."""
        if self.size == 1:
            return list(flags)
        votes = torch.tensor(flags, dtype=torch.int64)
        with in_contact():
            distributed.all_reduce(votes)
        return [bool(vote) for vote in votes]

    def broadcast(self, value: Any) -> Any:
        with in_contact():
            return self.fabric.broadcast(value) if self.size > 1 else value


def start_ranks(
    recipe: Recipe, directory: Path | None, callbacks: list[Any], stack: ExitStack
) -> Ranks:
    """Join the others, and take a share of the cores until the stack closes.

    With no launcher, the first rank starts them, and they resume from the `directory`.
    """
    size, workers = rank_counts(recipe)[0], None
    if directory and size > 1 and launch() is None:
        workers = stack.enter_context(closing(Workers(directory, size)))
    threads = torch.get_num_threads()  # Fabric changes it
    ranks = Ranks.join(recipe, callbacks)
    torch.set_num_threads(threads)
    hosts = ranks.gather_objects(socket.gethostname())  # not every launcher counts a node's ranks
    stack.enter_context(resources(recipe, hosts.count(hosts[ranks.rank])))
    if workers:
        workers.joined.set()
    return ranks


def _meet(found: Launch, timeout: float) -> None:
    """By gloo, also on GPUs: the messages are tiny, and NCCL fails if a task sees only its own."""
    if distributed.is_initialized():
        return
    if found.on_one_node:
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    elif interface := _interface_towards(found.address):
        os.environ.setdefault("GLOO_SOCKET_IFNAME", interface)
    serves = found.rank == 0 and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True"
    try:
        with _default_signals():
            options: dict[str, Any] = {"timeout": _PATIENCE}
            if serves and found.address == LOOPBACK:  # torch would listen on every interface
                listener = socket.create_server((LOOPBACK, found.port))
                options["master_listen_fd"] = listener.detach()
            store = distributed.TCPStore(found.address, found.port, found.size, serves, **options)
            attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
            ours = distributed.PrefixStore(f"torchlat/{attempt}", store)
            distributed.init_process_group(
                "gloo",
                store=ours,
                rank=found.rank,
                world_size=found.size,
                timeout=timedelta(seconds=timeout),
            )
    except RuntimeError as error:
        where = f"{found.address}:{found.port}"
        raise ConnectionError(f"the {found.size} ranks could not all meet at {where}") from error


def _interface_towards(address: str) -> str | None:
    """gloo would take the one of this node's name, which in a container is often loopback."""
    with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((address, 9))  # which only looks up the route, and sends nothing
        if not (own := probe.getsockname()[0]).startswith("127."):
            interfaces = psutil.net_if_addrs().items()
            return next((n for n, has in interfaces if own in (a.address for a in has)), None)
    return None


@contextmanager
def _default_signals() -> Iterator[None]:
    """Python's handlers cannot run while torch waits, and there is nothing to save yet."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGTERM, signal.SIGINT) if in_main_thread else ()
    before = {number: signal.signal(number, signal.SIG_DFL) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)

"""Random numbers that depend on where they are used, not on threads, ranks or restarts."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError

_WORD = 0xFFFFFFFF
Words = tuple[Tensor, Tensor, Tensor, Tensor]


def philox(counter: Words, key: int) -> Words:
    """Philox4x32-10 (Salmon et al., SC11) on 32-bit words held in int64."""
    a, b, c, d = counter
    low_key, high_key = key & _WORD, key >> 32
    for _ in range(10):
        first, second = a * 0xD2511F53, c * 0xCD9E8D57
        a, b = (second >> 32 ^ b ^ low_key) & _WORD, second
        c, d = (first >> 32 ^ d ^ high_key) & _WORD, first
        low_key, high_key = low_key + 0x9E3779B9, high_key + 0xBB67AE85
    return a, b & _WORD, c, d & _WORD


def coarse_uniform(word: Tensor) -> Tensor:
    """Uniform in (0, 1) with 32 bits."""
    return (word.double() + 0.5) * 2.0**-32


def fine_uniform(high: Tensor, low: Tensor) -> Tensor:
    """Uniform in (0, 1) with 52 bits."""
    return ((high << 20 | low >> 12).double() + 0.5) * 2.0**-52


def random_phase(uniform: Tensor) -> Tensor:
    angle = 2 * math.pi * (uniform - 0.5)
    return torch.complex(angle.cos(), angle.sin())


def complex_normal(words: Words) -> Tensor:
    """Standard normal real and imaginary parts, by Box and Muller."""
    radius = (-2 * fine_uniform(*words[:2]).log()).sqrt()
    return radius * random_phase(fine_uniform(*words[2:]))


@dataclass(frozen=True)
class Draw:
    """One use of a stream. Its numbers are addressed by replica, element and block (< 256)."""

    key: int
    number: int
    replicas: Tensor

    def words(self, elements: Tensor, block: Tensor | int = 0) -> Words:
        """Four random words for each replica and each of `elements` broadcast with `block`."""
        last = torch.zeros_like(elements) + block + (self.number >> 32 << 8)
        replicas = self.replicas.reshape(-1, *[1] * last.ndim)
        number = torch.full_like(replicas, self.number & _WORD)
        return philox((elements, replicas, number, last), self.key)

    def later(self, count: int) -> "Draw":
        return Draw(self.key, self.number + count, self.replicas)

    def grid(self, *shape: int) -> Words:
        return self.words(torch.arange(math.prod(shape), device=self.replicas.device).view(shape))


@typed
class RandomStream:
    """The random numbers of a batch of replicas.

    `replicas` is their count, or their numbers where this batch is part of a larger one. A replica
    gets the same numbers in any batch and on any device. Streams with different labels are
    independent. `position` counts the draws made, and is the whole state of the stream.
    """

    def __init__(
        self,
        seed: int,
        replicas: int | Sequence[int] = 1,
        *,
        device: torch.device | str = "cpu",
        label: str = "",
    ) -> None:
        digest = hashlib.blake2b(f"{int(seed)}/{label}".encode(), digest_size=8).digest()
        self._key = int.from_bytes(digest, "little") >> 1
        numbers = range(replicas) if isinstance(replicas, int) else replicas
        if len(numbers) == 0:
            raise InputError("a RandomStream needs at least one replica")
        self.replicas = torch.tensor(list(numbers), dtype=torch.int64, device=device)
        self.position = 0

    def uniform(self, *shape: int) -> Tensor:
        """float64 numbers (B, *shape), uniform in (0, 1)."""
        return fine_uniform(*self._draw().grid(*shape)[:2])

    def normal(self, *shape: int) -> Tensor:
        """Standard normal float64 numbers (B, *shape)."""
        return complex_normal(self._draw().grid(*shape)).real.contiguous()

    def _draw(self, links: Tensor | None = None, count: int = 1) -> Draw:
        """Reserve `count` draws for a batch of links, and return the first."""
        ours = self.replicas
        if links is not None and (len(links) != len(ours) or links.device != ours.device):
            raise InputError(
                f"the RandomStream has {len(ours)} replicas on {ours.device}, "
                f"but the links have {len(links)} on {links.device}"
            )
        self.position += count
        return Draw(self._key, self.position - count, ours)


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's global generators for a while, and leave them as they were."""
    gpus = range(torch.cuda.device_count()) if device.type == "cuda" else ()
    with torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(seed)
        if gpus:
            torch.cuda.manual_seed_all(seed)
        yield

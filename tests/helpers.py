import json
import math
from pathlib import Path

import numpy as np
import torch
from hypothesis import strategies
from scipy import signal

import torchlat as tl

DATA = Path(__file__).with_name("data")
ROOT = Path(__file__).parents[1]
SU3_VALUES = json.loads((DATA / "su3_values.json").read_text())
U1_VALUES = json.loads((DATA / "u1_values.json").read_text())


def reference_field(name, device="cpu"):
    return torch.from_numpy(np.load(DATA / f"{name}.npy")).to(device)


def exact_bias(size, **options):
    table = np.genfromtxt(DATA / "u1_log_density.csv", delimiter=",", names=True)
    half = table[f"L{size}"]
    return tl.GridBias(-5, 5, 1000, values=np.concatenate([half[:0:-1], half]), **options)


def warm_field(lattice, replicas=1, device="cpu", seed=0, spread=0.4, colours=None):
    random = tl.RandomStream(seed, replicas, device=device)
    cold = tl.cold_start(lattice, replicas, device=device, colours=colours)
    with tl.backend("torch"):
        return tl.lattice.exp_algebra(spread * tl.samplers.draw_momenta(cold, random))


def assert_close(found, expected, tolerance):
    """Relative to the largest expected entry."""
    expected = torch.as_tensor(expected, dtype=None if torch.is_tensor(expected) else torch.float64)
    error = (found.cpu() - expected.cpu()).abs().max()
    assert error <= tolerance * expected.abs().max(), f"off by {error:.3g}"


def autoregressive(tau_int, shape, seed=0):
    """Unit variance, with the given tau_int."""
    rho = (2 * tau_int - 1) / (2 * tau_int + 1)
    noise = np.random.default_rng(seed).normal(size=(*shape[:-1], shape[-1] + 2000))
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)[..., 2000:]


def pull(estimate, expected):
    """The distance in standard errors from a number or another estimate."""
    if isinstance(expected, tl.Estimate):
        return abs(estimate.mean - expected.mean) / math.hypot(estimate.error, expected.error)
    return abs(estimate.mean - expected) / estimate.error


def history(sampler, state, random, steps, record):
    """What `record(state, info)` returns at each step, as arrays (replicas, steps)."""
    rows = []
    for _ in range(steps):
        state, info = sampler.step(state, random)
        rows.append(torch.stack(record(state, info)))
    return torch.stack(rows, -1).cpu().numpy()


def mutations(data):
    """`data` with up to three stretches overwritten, removed or inserted."""
    splice = strategies.tuples(
        strategies.integers(0, min(len(data), 1200)) | strategies.integers(0, len(data)),
        strategies.sampled_from([0, 1, 1, 2, 8, len(data)]),
        strategies.binary(max_size=4)
        | strategies.sampled_from(
            [b"9" * 12, b"-", b"nan", b"\n", b"[", b",", b"${", b": ", b"e999"]
        ),
    )

    def apply(splices):
        changed = data
        for start, length, new in splices:
            changed = changed[:start] + new + changed[start + length :]
        return changed

    return strategies.lists(splice, min_size=1, max_size=3).map(apply)


def same_measurements(first, second):
    a, b = first.measurements, second.measurements
    return list(a) == list(b) and all(np.array_equal(a[k], b[k], equal_nan=True) for k in a)

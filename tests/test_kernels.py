"""The fused kernels against their plain torch twins, and how they are built."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from helpers import assert_close, warm_field

import torchlat as tl
from torchlat.kernels import _backend, _build, _gauge, _group
from torchlat.kernels._launch import CpuLibrary, Library

CPU = torch.device("cpu")
BUILDS = {
    "scalar": ("g++", "-DTL_SCALAR -O1"),
    "clang": (shutil.which("clang++") or "clang++-16", "-march=native"),
    "16 bytes": ("g++", "-O1"),
    "64 bytes": (shutil.which("clang++") or "clang++-16", "-march=native -DTL_VECTOR_BYTES=64 -O1"),
    "AVX-512": ("g++", "-march=skylake-avx512"),
}


def on_both(function):
    results = []
    for name in ("native", "torch"):
        with tl.backend(name):
            results.append(function())
    return results


@pytest.mark.parametrize(
    ("lattice", "replicas"),
    [
        ([3, 3, 3, 3], 1),  # one site is left for the last vector
        ([5, 3, 4, 3], 2),
        ([3, 6, 3, 4], 1),
        ([4, 4, 5, 6], 1),
    ],
)
def test_any_extents_and_batch(lattice, replicas):
    links = warm_field(lattice, replicas, spread=0.8)
    for check in _backend.all_checks().values():
        for found, expected in zip(*on_both(lambda check=check: check(links)), strict=True):
            assert_close(found, expected, 1e-5 if found.dtype == torch.complex64 else 1e-9)


@pytest.mark.parametrize("action", ["wilson", "dbw2"])
def test_a_sweep_in_lanes(device, action):
    state = tl.State(warm_field((10, 8, 8, 8), 1, device))
    sampler = tl.HeatBath(tl.GaugeAction(3.0, action), 1, 1, 1)
    assert_close(
        *on_both(lambda: sampler.step(state, tl.RandomStream(1, device=device))[0].links), 1e-9
    )


@pytest.mark.parametrize("lattice", [(3, 3, 4, 3), (4, 4, 6, 4)])
def test_general_matrices_views_and_cotangents(device, lattice):
    """The whole gradient agrees, also off the group and for lazily conjugated, strided tensors."""
    links = 1.1 * warm_field(lattice, 2, device) + 0.1 * warm_field(lattice, 2, device, seed=1)
    cotangent = 1j * warm_field(lattice, 2, device, seed=2).mH

    def gradient():
        leaf = links.clone().requires_grad_()
        smeared = tl.stout(leaf.mH, 0.3, 2)
        sums = tl.clover_charge(leaf.conj()) * 100 + tl.GaugeAction(1.0, "dbw2")(leaf.mT)
        weights = sums.new_tensor([1.0, -2.0])
        return torch.autograd.grad([smeared, sums], leaf, [cotangent, weights])[0]

    assert_close(*on_both(gradient), 1e-11)


@pytest.mark.parametrize("lattice", [(3, 3, 4, 3), (4, 4, 6, 4)])
def test_a_force_takes_the_kernels_of_the_group_only_where_they_hold(lattice):
    def changed_in_place(links):
        return tl.clover_charge(tl.stout(links).mul_(1.1))

    def steepness(function, links):
        first = tl.link_derivative(function, links, create_graph=True)
        return first.abs().square().flatten(1).sum(1)

    links, charge = warm_field(lattice, 2, spread=0.8), tl.SmearedCharge(0.12, 2)
    cases = [
        (lambda u: charge(u) ** 2, links, {"InsertAtLinks", "InsertAtCorners"}),
        (lambda u: charge(1.1 * u), links, set()),
        (charge, 1.001 * links, set()),
        (tl.SmearedCharge(0.3, 1), links, set()),
        (changed_in_place, links, {"InsertAtLinks"}),
        (lambda u: tl.charge_density(tl.stout(u))[:, 0, 1, 2, 0], links, {"InsertAtLinks"}),
        (partial(steepness, lambda u: tl.clover_charge(tl.stout(u))), links, {"InsertAtLinks"}),
        (partial(steepness, charge), links, set()),  # the plain twin of the whole smeared charge
    ]
    for function, field, expected in cases:
        with tl.kernels.timings() as launched:
            assert_close(*on_both(partial(tl.link_derivative, function, field)), 1e-11)
        assert {name for name in launched if name.startswith("Insert")} <= expected
        assert bool(expected) == ("InsertAtLinks" in launched)


def test_operators_follow_the_rules_of_torch_library():
    links = warm_field((4, 4, 4, 4)).requires_grad_()
    calls = [
        (_gauge.stout, (links, [0.1, 0.1], [0.0, -1.0], True)),
        (_gauge.clover, (links, 0, True)),
        (_gauge.clover_density, (links, 0, True)),
        (_gauge.plane_deficits, (links,)),
        (_gauge.action_deficits, (links, True, None)),
        (_group.group_stout, (links, links.detach(), [0.1, 0.1])),
        (_group.group_clover, (links, links.detach(), 0, 0.1, 1)),
    ]
    for operator, arguments in calls:
        checks = ("test_schema", "test_autograd_registration", "test_faketensor")
        assert set(torch.library.opcheck(operator, arguments, test_utils=checks).values()) == {
            "SUCCESS"
        }


def test_results_do_not_depend_on_threads_or_batch():
    def chain(replicas, threads):
        torch.set_num_threads(threads)
        action, random = tl.GaugeAction(1.0, "dbw2"), tl.RandomStream(3, replicas)
        hmc = tl.HMC([action, tl.SmearedCharge(0.12, 1)], steps=2, length=0.3)
        state = tl.State(tl.cold_start([8, 8, 8, 6], len(replicas)))
        state, info = tl.Chain(tl.HeatBath(action, 1, 1), hmc).step(state, random)
        return state.links[-1], info["delta_h"][-1]

    before = torch.get_num_threads()
    try:
        for first, second in zip(chain([0, 1, 2], 2), chain([2], 1), strict=True):
            assert torch.equal(first, second)
    finally:
        torch.set_num_threads(before)


def test_a_reused_field_is_never_one_that_is_still_held():
    links = warm_field((6, 6, 6, 6))
    view = tl.stout(links)[0, 1].detach()
    copy, address = view.clone(), tl.stout(links, 0.05).data_ptr()
    later = [tl.stout(links, 0.01) for _ in range(4)]
    assert torch.equal(view, copy)
    assert address in [field.data_ptr() for field in later]


@pytest.fixture(scope="module")
def builds():
    def build(compiler, flags):
        return shutil.which(compiler) and _build.build(_build.cpu_command(compiler, flags))

    with ThreadPoolExecutor(2) as pool:
        return {name: pool.submit(build, *command) for name, command in BUILDS.items()}


@pytest.fixture(scope="module")
def remembering_checks():
    """Plain torch takes most of a comparison's time, and gives the same for each build."""
    known = {}

    def remembering(check, links):
        if _backend.chosen_backend() != "torch":
            return check(links)
        if (key := (check, links.shape)) not in known:
            known[key] = check(links)
        return known[key]

    return {name: partial(remembering, check) for name, check in _backend.all_checks().items()}


@pytest.mark.parametrize("name", list(BUILDS))
def test_other_compilers_and_vector_widths(builds, remembering_checks, monkeypatch, name):
    monkeypatch.setattr(_backend, "checks", remembering_checks)
    if name == "AVX-512" and "avx2" not in _build.processor().get("flags", ""):
        pytest.skip("not an x86 machine")
    path = builds[name].result()
    if not path:
        pytest.skip(f"{BUILDS[name][0]} is not installed")
    assert path.stat().st_size > 0
    if name != "AVX-512" or "avx512dq" in _build.processor()["flags"]:
        monkeypatch.setitem(_backend._libraries, (CPU, 3), CpuLibrary(path))
        assert not _backend.compare_with_torch(CPU)


@pytest.mark.parametrize(
    ("compiler", "cause"), [("no-such-compiler", "no C.. compiler"), ("false", "failed")]
)
def test_without_a_compiler_plain_torch_serves(monkeypatch, tmp_path, compiler, cause):
    monkeypatch.setattr(_backend, "_libraries", {})
    monkeypatch.setenv("CXX", compiler)
    monkeypatch.setenv("TORCHLAT_CACHE", str(tmp_path))
    links = tl.cold_start([3] * 4)
    with pytest.warns(tl.TorchlatWarning, match=cause) as caught:
        assert tl.plaquette(tl.stout(links)) == 1
    assert len(caught) == 1
    with tl.backend("native"), pytest.raises(RuntimeError, match=cause):
        tl.plaquette(links)


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_with_a_broken_compiler_what_was_built_ahead_serves(monkeypatch, compiler):
    _backend.library(CPU)
    monkeypatch.setattr(_backend, "_libraries", {})
    monkeypatch.setenv("CXX", compiler)
    assert _backend.library(CPU).path in _build.checked_builds()


def test_a_backward_pass_stays_in_the_thread_that_chose_the_back_end():
    with tl.backend("torch"):
        assert not torch.autograd.is_multithreading_enabled()
    assert torch.autograd.is_multithreading_enabled()


def test_the_next_compiler_is_tried_if_one_fails(monkeypatch):
    working = _build.cpu_compilers()[0]
    monkeypatch.setattr(_backend, "_libraries", {})
    monkeypatch.setattr(_backend, "cpu_compilers", lambda: ["false", working])
    assert _backend.fused(tl.cold_start([3] * 4))


def test_only_the_kernel_that_disagrees_is_turned_off(monkeypatch, tmp_path):
    library = shutil.copy(_backend.library(CPU).path, tmp_path)
    monkeypatch.setattr(_backend, "build", lambda *_: tmp_path / library)
    monkeypatch.setattr(_backend, "checked_builds", lambda _: [])
    monkeypatch.setattr(_backend, "cpu_compilers", lambda: _build.cpu_compilers()[:1])
    monkeypatch.setattr(_backend, "_libraries", {})
    monkeypatch.setattr(_backend, "_LATTICES", [(3, 3, 3, 3)])
    launch = Library.launch

    def with_wrong_rho(self, name, passes, arguments):
        wrong = {"rho": 1.001 * arguments["rho"]} if name == "Stout" else {}
        launch(self, name, passes, arguments | wrong)

    monkeypatch.setattr(Library, "launch", with_wrong_rho)
    links, charge = warm_field([3] * 4), tl.SmearedCharge(0.12, 2)
    with pytest.warns(tl.TorchlatWarning, match="stout kernel disagrees"):
        tl.plaquette(links)
    assert list(_backend.library(CPU).faults) == ["stout"]
    assert not list(tmp_path.glob("*.passed"))

    with tl.kernels.timings() as launched:
        found = tl.link_derivative(charge, links)
        tl.HeatBath(tl.GaugeAction(6.0)).step(tl.State(links), tl.RandomStream(0))
    assert {"HeatBath", "Clover"} <= set(launched)
    assert not {"Stout", "GroupStout"} & set(launched)
    assert_close(found, tl.gauge.stout_recursion.charge_derivative(links, 0.12, 2), 1e-11)
    with tl.backend("native"), pytest.raises(RuntimeError, match="stout kernel disagrees"):
        tl.stout(links)

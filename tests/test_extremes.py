"""Huge, tiny and undefined numbers either work, or are refused by name."""

import dataclasses
import math
import typing

import pytest
import torch

import torchlat as tl
from torchlat.cli import main
from torchlat.recipe._reading import load_recipe
from torchlat.recipe._schema import Recipe

ACTION, U1, SU3 = tl.GaugeAction(1.0), tl.cold_start([4, 4]), tl.cold_start([4] * 4)
QUARKS = {"lattice": [4, 4], "beta": 1, "thermalisation": 1, "steps": 2, "hmc.steps": 2}


def numeric_keys(section=Recipe, prefix=""):
    for name, kind in typing.get_type_hints(section).items():
        if dataclasses.is_dataclass(kind):
            yield from numeric_keys(kind, f"{prefix}{name}.")
        elif {kind, *typing.get_args(kind)} & {int, float}:
            yield prefix + name


def test_no_key_takes_an_undefined_number():
    keys = list(numeric_keys())
    assert {"beta", "fermions.mass", "measure.charge_factor"} < set(keys)
    for key in keys:
        for word in ("nan", "-inf", "1e999"):
            with pytest.raises(tl.InputError, match=f"^{key}: must be a finite number"):
                load_recipe({"lattice": "4x4", "beta": 1} | {key: word})


def test_a_vanishing_mass_is_refused_only_where_it_needs_a_rational_function(tmp_path):
    keys = QUARKS | {"fermions": {"mass": 1e-300, "noise_vectors": 0}, "out": tmp_path / "run"}
    with pytest.raises(tl.InputError, match=r"fermions\.mass: must be at least"):
        tl.run_recipe(keys | {"fermions.flavours": 1})
    assert tl.run_recipe(keys | {"fermions.flavours": 2}).summary["complete"]


def test_an_endless_run_is_estimated_in_years(capsys):
    assert main(["estimate", "u1_metropolis", "lattice=4x4", "steps=1e18"]) == 0
    assert "years" in capsys.readouterr().out


def test_an_undefined_error_is_left_out():
    assert {tl.report.with_error(1.5, error) for error in (math.nan, math.inf)} == {"1.5"}


def test_a_huge_limit_on_iterations_changes_nothing(backend):
    for links in (U1, SU3):
        source = torch.ones_like(links[:, 0, ..., 0])
        usual, unlimited = (tl.Staggered(links, 0.1, max_iterations=n) for n in (100, 10**30))
        assert torch.equal(usual.solve(source), unlimited.solve(source))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: tl.LocalUpdates(ACTION, tl.LocalBias({3: abs}), 10**9), "blocks must be below"),
        (lambda: tl.LocalBias({10**18: abs}), "steps from 1 to 10000"),
        (lambda: tl.building.LearnedCharge(hidden=10**18), "hidden must be below"),
        (lambda: tl.HMC(ACTION, steps=1e18), "steps must be below"),
        (lambda: tl.HeatBath(ACTION, 10**18), "sweeps must be below"),
        (lambda: tl.measure(U1, ["q"], [0, 10**9]), "smearing must be below"),
        (lambda: tl.FermionAction(0.1, 10**18), "flavours must be below"),
        (lambda: tl.FermionAction(1e-300, 1).draw(U1, tl.RandomStream(0)), "needs a mass from"),
        (lambda: tl.FermionAction(1e100, 1).draw(U1, tl.RandomStream(0)), "needs a mass from"),
        (lambda: tl.FermionAction(0.1, 2, hasenbusch=[1e300]), "mass must be at most"),
        (lambda: tl.Metropolis(ACTION).tune(math.nan), "acceptance and target"),
        (lambda: tl.ParametricBias(math.nan, [1], [1]), "must be finite"),
        (lambda: tl.Metadynamics(width=1e300).deposit(tl.GridBias(), torch.zeros(1)), "width"),
        (lambda: tl.Staggered(U1, 1e300), "mass must be at most"),
        (lambda: tl.wilson_flow(SU3, 1e300), r"time=1e\+300 is beyond"),
        (lambda: tl.wilson_flow(SU3, 1.0, 1e-300), "step=1e-300 is beyond"),
        (lambda: tl.cold_start([4, 10**18]), r"lattice=\[4, 10+\] is beyond"),
        (lambda: tl.GridBias(bins=10**30), "bins=10+ is beyond"),
        (lambda: tl.bias.repeat_barriers(tl.GridBias(), math.nan, 1.0), "cv_max=nan is beyond"),
    ],
)
def test_an_extreme_argument_is_named(call, cause):
    with pytest.raises(tl.InputError, match=cause):
        call()

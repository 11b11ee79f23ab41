"""Values and forces against the authors' code."""

import pytest
import torch
from helpers import SU3_VALUES, assert_close, reference_field

import torchlat as tl
from torchlat.gauge import stout_recursion

NAMES = {"charge_clover": "q", "charge_plaquette": "q_plaquette", "energy_clover": "energy"}
SMOOTHING = {
    "raw": lambda links: links,
    "stout4": lambda links: tl.stout(links, 0.12, 4),
    "stout30": lambda links: tl.stout(links, 0.12, 30),
    "flow1": lambda links: tl.wilson_flow(links, 1.0, 0.025),
}
fields = pytest.mark.parametrize("name", list(SU3_VALUES))


@fields
@pytest.mark.parametrize("level", list(SMOOTHING))
def test_observables(backend, device, name, level):
    expected = {NAMES.get(key, key): value for key, value in SU3_VALUES[name][level].items()}
    found = tl.measure(SMOOTHING[level](reference_field(name, device)), expected)
    assert {key: value.item() for key, value in found.items()} == pytest.approx(
        expected, rel=0, abs=1e-10
    )


@fields
def test_actions(backend, device, name):
    links, values = reference_field(name, device), SU3_VALUES[name]
    for action, expected in values["action"].items():
        assert_close(tl.GaugeAction(values["beta"], action)(links), expected, 1e-12)
        assert tl.GaugeAction(1.0, action)(tl.cold_start([3] * 4, device=device)) == 0


@fields
def test_charge_derivative(backend, device, name):
    links, expected = reference_field(name, device), reference_field(f"{name}.dq")
    assert_close(tl.link_derivative(tl.SmearedCharge(0.12, 4), links), expected, 1e-10)
    assert_close(stout_recursion.charge_derivative(links, 0.12, 4), expected, 1e-10)


def test_single_precision(backend, device):
    links = reference_field("dbw2_8x4x12x4", device).to(torch.complex64)
    derivative = tl.link_derivative(tl.SmearedCharge(), links)
    assert derivative.dtype == torch.complex64
    assert_close(derivative, reference_field("dbw2_8x4x12x4.dq"), 1e-4)
    action = tl.GaugeAction(0.9, "dbw2")(links)
    assert action.dtype == torch.float64
    assert_close(action, SU3_VALUES["dbw2_8x4x12x4"]["action"]["dbw2"], 1e-6)


def test_smearing_levels_and_flow_times_label_the_right_fields(device):
    links, values = reference_field("warm_6x5x4x7", device), SU3_VALUES["warm_6x5x4x7"]
    found = tl.measure(links, ["plaquette"], [30, 0, 4])
    for key, level in (
        ("plaquette", "raw"),
        ("plaquette_stout4", "stout4"),
        ("plaquette_stout30", "stout30"),
    ):
        assert_close(found[key], values[level]["plaquette"], 1e-12)
    energies = tl.gauge.flow_measurements(links, [0, 0.25, 1.0])["energy"][0, [0, 2]]
    assert_close(energies, [values[level]["energy_clover"] for level in ("raw", "flow1")], 1e-12)
    # A step that does not divide the time is shortened.
    assert_close(tl.wilson_flow(links, 0.1, 0.03), tl.wilson_flow(links, 0.1, 0.025), 1e-14)

"""python tests/cuda_on_cpu/pretended_runs.py DIRECTORY runs recipes on the pretended GPU.

It prints, for each, the waits for the host in every step of each phase, as JSON.
"""

import json
import sys
from pathlib import Path

import torch
from pretend import pretend

import torchlat as tl
from torchlat.flows import _stochastic
from torchlat.kernels import _backend
from torchlat.run._loop import Schedule
from torchlat.samplers import _bubble_tuning, _bubbles, _ladder_spacing

sys.path.insert(0, str(Path(__file__).parents[1]))
from small_runs import BUBBLES, DEFECT_RUNS, SCHWINGER, SMALL_RUNS

(U1, U1_KEYS), (SU3, SU3_KEYS), GROWING, (LOCAL, LOCAL_KEYS) = SMALL_RUNS.values()
FLOW = {"flow.steps": 3, "flow.batch": 2, "flow.hidden": 4, "replicas": 2, "thermalisation": 1}
BRIEF = {"rounds": 1, "replicas": 1, "thermalisation": 2, "equilibration": 2}
ONCE = BRIEF | {"thermalisation": 1, "equilibration": 0}
BUILD = BRIEF | {"build.walkers": 3, "build.round": 2, "build.budget": 4}
QUARKS = {"algorithm": "plain", "lattice": "4^4", "fermions.mass": 2, "fermions.flavours": 5}
QUARKS |= {
    "hmc": {
        "length": 0.1,
        "levels": [],
        "integrator": "leapfrog",
        "steps": 1,
        "target_acceptance": None,
    }
}
RUNS = {
    "u1": (U1, U1_KEYS | BUILD),
    "own": ("u1_metropolis", ONCE | {"lattice": [4, 4]}),
    "growing": (GROWING[0], GROWING[1] | BRIEF),
    "su3": (SU3, SU3_KEYS | BUILD | {"lattice": [4, 4, 4, 8], "hmc.target_acceptance": None}),
    "local": (LOCAL, LOCAL_KEYS | BRIEF | {"build": {"extent": 8, "round": 2, "budget": 2}}),
    "bubbles": (BUBBLES[0], BUBBLES[1] | BRIEF | {"action": "wilson", "beta": 6.4}),
    "ladder": ("su3_ptbc", DEFECT_RUNS["su3_ptbc"][1] | ONCE | {"defect.couplings": [1, 0]}),
    "paths": ("su3_snf", DEFECT_RUNS["su3_snf"][1] | ONCE | {"flow.steps": 1, "path.use": "swap"}),
    "u1 ladder": ("u1_ptbc", DEFECT_RUNS["u1_ptbc"][1] | ONCE | {"metropolis.sweeps": 1}),
    "open": ("u1_metropolis", ONCE | {"lattice": [12, 4], "boundary": "open", "update": "hmc"}),
    "schwinger": (SCHWINGER[0], SCHWINGER[1] | {"fermions.pion": False, "build.budget": 2}),
    "staggered": ("su3_staggered", BRIEF | QUARKS),
    "u1 flow": ("u1_flow", FLOW | {"lattice": [4, 4], "flow.layers": 2, "equilibration": 2}),
    "su3 flow": ("su3_flow", FLOW | {"flow.layers": 1, "equilibration": 2}),
}
# A whole tuning would take minutes on this device.
vars(_bubble_tuning).update(_SCOUTING_STEPS=2, _UNSETTLED=0, _FORCED_TRIPS=1, _TRIPS=3)
vars(_bubble_tuning).update(_STEP_COST=1, _WAIT=0, _LEAST_HOLD=1, _RETURNS=1, _MOVES=1)
vars(_bubbles).update(_MOVES_A_ROUND=4)
vars(_ladder_spacing).update(_PLACES=1, _SETTLING=0, _SAMPLES=2)
vars(_stochastic).update(_FIRST_UPDATES=1)


def counted_step(schedule, step=Schedule.step):
    """Callbacks are left out, since some of them read by the clock."""
    gpu.waits.clear()
    step(schedule)
    found[name].setdefault(schedule.phase.name, []).append(gpu.waits.total())


Schedule.step = counted_step


def refused(work):
    try:
        work()
    except (RuntimeError, TypeError):
        return True
    return False


with pretend() as gpu:
    there, here = torch.ones(2, device="cuda"), torch.ones(2)
    mistakes = [lambda: there + here, there.sin().numpy, lambda: torch.cat([here, there])]
    _ = there.sum().item(), there.cpu(), there[there > 0], there * 2
    found = {"pretence": {"refuses": sum(map(refused, mistakes)), "waits": gpu.waits.total()}}
    vars(_backend).update(_LATTICES=[(4, 4, 4, 4)])
    # Else the runs would go on in plain torch, for hours.
    assert not (faults := _backend.compare_with_torch(there.device)), faults
    RUNS["own"][1]["measure.custom.held"] = "pretend:with_a_held_tensor"
    for name in sys.argv[2:] or RUNS:
        (recipe, keys), out = RUNS[name], Path(sys.argv[1], name)
        keys, found[name] = keys | {"device": "cuda", "out": out, "steps": 2}, {}
        tl.run_recipe(recipe, keys)
        assert tl.resume(out, {"steps": 3}).summary["complete"]
print(json.dumps(found))

"""What a program can rely on, in a form that two versions can be compared by."""

import argparse
import dataclasses
import inspect
from functools import reduce

import torchlat as tl

MODULES = ("", "analysis", "analysis.exact_u1", "bias", "flows", "gauge", "gauge.stout_recursion")
MODULES += ("io", "kernels", "lattice", "run", "samplers", "fermions", "building", "report")
_SHORT = {"steps": 3, "thermalisation": 1, "equilibration": 0, "replicas": 2}
RUNS = {
    "u1_ptmetad": {"lattice": [4, 4], "beta": 1, "build": {"budget": 4, "round": 2}},
    "u1_metad": {"lattice": [4, 4], "beta": 1, "bias.grow": True},
    "su3_ptmetad": {"lattice": "3^4", "bias.file": None, "bias.grow": True, "heatbath.repeat": 1},
    "su3_scale_setting": {"lattice": "3^4", "measure.gradient_flow.time": 0.25},
    "su3_topology": {"lattice": "4^4", "rounds": 1, "local.blocks": 2}
    | {"measure.charge_smearing": 2},
    "u1_schwinger": {"lattice": [4, 4], "beta": 1, "fermions.pion": True}
    | {"build": {"walkers": 2, "budget": 4, "round": 2}},
    "su3_staggered": {"lattice": "4^4", "algorithm": "plain", "measure.charge_smearing": 2}
    | {"hmc": {"length": 0.2, "levels": [{"forces": ["fermions", "gauge"]}]}},
}


def find(name):
    return reduce(getattr, filter(None, name.split(".")), tl)


def parameters(function):
    """Each as its name, kind and default."""
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in listed
    ]


def surface():
    found = {}
    for module in MODULES:
        for name in find(module).__all__:
            path, value = f"{module}.{name}", getattr(find(module), name)
            found[path] = parameters(value) if callable(value) else None
            ours = [base for base in getattr(value, "__mro__", ()) if "torchlat" in base.__module__]
            for member in sorted({key for base in ours for key in vars(base) if key[0] != "_"}):
                method = getattr(value, member)
                if inspect.isroutine(method) or isinstance(method, property):
                    found[f"{path}.{member}"] = parameters(method) if callable(method) else None
    return found


def flags(parser, command=""):
    found = {command: []}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                found |= flags(inner, f"{command} {name}".strip())
        else:
            found[command] += action.option_strings or [action.dest]
    return found


def flattened(tree, prefix=""):
    found = {}
    for name, value in tree.items():
        nested = isinstance(value, dict) and value
        found |= flattened(value, f"{prefix}{name}.") if nested else {prefix + name: value}
    return found


def outputs(recipe, out):
    seen = set()

    class Looker:
        def on_step_end(self, simulation):
            seen.update(name for name in dir(simulation) if name[0] != "_")

    run = tl.run_recipe(recipe, _SHORT | RUNS[recipe] | {"out": out}, callbacks=[Looker()])
    return {
        "summary": sorted(flattened(run.summary)),
        "columns": list(run.measurements),
        "files": sorted(path.name for path in out.iterdir()),
        "simulation": sorted(seen),
        "run": [field.name for field in dataclasses.fields(run)],
        "recipe": [name for name in dir(run.recipe) if name[0] != "_"],
    }

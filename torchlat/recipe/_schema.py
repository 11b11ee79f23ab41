"""The keys of a recipe, with their types, defaults and limits. docs/recipes.md explains them."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from torchlat._theories import theory_of
from torchlat._theories._theory import Theory
from torchlat.bias._detrend import METHODS
from torchlat.bias._grid import INTERPOLATIONS
from torchlat.building._build import METHODS as BUILD_METHODS
from torchlat.building._seeding import SMALLEST_EXTENT
from torchlat.gauge._action import C1
from torchlat.gauge._flow import LONGEST_STEP
from torchlat.io._gauge import WRITERS
from torchlat.kernels._backend import NAMES
from torchlat.samplers._bubbles import MOST_COUNT, SMALLEST_RADIUS
from torchlat.samplers._integrators import INTEGRATORS
from torchlat.samplers._paths import MOST_STEPS

SAMPLERS = ("heatbath", "hmc", "metropolis", "flow", "local", "bubbles")
_PRECISIONS = ("double", "single")


def key(default: Any, **limits: Any) -> Any:
    """Limits are `least`, `most`, `above`, `below` and `choices`, for each entry of a list."""
    if isinstance(default, list | dict):
        return field(default_factory=default.copy, metadata=limits)
    return field(default=default, metadata=limits)


@dataclass
class Import:
    target: str = ""
    args: dict[str, Any] = key({})


@dataclass
class Measurement(Import):
    every: int = key(1, least=1)


@dataclass
class HeatBathKeys:
    sweeps: int = key(1, least=0, most=10**4)
    overrelaxation: int = key(4, least=0, most=10**4)
    reflections: int = key(0, least=0, most=10**4)
    repeat: int = key(1, least=1, most=10**4)


@dataclass
class LocalKeys:
    blocks: int = key(16, least=1, most=1000)


@dataclass
class BubbleKeys:
    radius: float | None = key(None, least=SMALLEST_RADIUS, most=2**14)
    levels: int | None = key(None, least=2, most=MOST_COUNT)
    hold: int | None = key(None, least=1, most=MOST_COUNT)
    free_energy: list[float] = key([])
    returns: int | None = key(None, least=1, most=MOST_COUNT)
    tries: int | None = key(None, least=1, most=MOST_COUNT)

    @property
    def missing(self) -> list[str]:
        return [name for name, value in asdict(self).items() if not value]

    @property
    def given(self) -> dict[str, Any] | None:
        """The arguments of `BubbleUpdates`, if all are there and nothing is left to tune."""
        return None if self.missing else asdict(self)


@dataclass
class DefectKeys:
    size: int = key(2, least=1, most=2**15)
    couplings: list[float] = key([])
    swap_rate: float = key(0.3, least=0.01, most=0.9)
    reaches: list[float] = key([], least=0, most=2**15)


@dataclass
class PathKeys:
    use: str = key("weights", choices=("weights", "swap", "proposal"))
    steps: int = key(200, least=1, most=MOST_STEPS)
    reaches: list[float] = key([1.5], least=0, most=2**15)
    sweeps: int = key(1, least=1, most=10**4)
    reflections: int = key(1, least=0, most=10**4)
    layers: bool = False
    hold: int = key(20, least=1, most=MOST_STEPS)


@dataclass
class MetropolisKeys:
    width: float = key(1.0, above=0, most=math.pi)
    sweeps: int = key(1, least=1, most=10**6)
    target_acceptance: float | None = key(0.5, above=0, below=1)


@dataclass
class LevelKeys:
    forces: list[str] = key([], choices=("gauge", "bias", "terms", "fermions", "heavy_fermions"))
    integrator: str = key("omf4", choices=tuple(INTEGRATORS))
    steps: int = key(1, least=1, most=1000)
    step_size: float | None = key(None, least=1e-4)

    def steps_over(self, length: float) -> int:
        return self.steps if self.step_size is None else math.ceil(length / self.step_size - 1e-9)


@dataclass
class HMCKeys:
    length: float = key(1.0, above=0)
    integrator: str = key("omf4", choices=tuple(INTEGRATORS))
    steps: int = key(5, least=1, most=10**4)
    levels: list[LevelKeys] = key([])
    force_precision: str = key("double", choices=_PRECISIONS)
    target_acceptance: float | None = key(None, above=0, below=1)


@dataclass
class FermionKeys:
    mass: list[float] = key([], above=0, most=1000)
    flavours: list[int] = key([2], least=1, most=64)
    stout_steps: int = key(0, least=0, most=100)
    rho: float = key(0.12, least=0)
    hasenbusch: list[float] = key([], above=0, most=1000)
    tolerance: float = key(1e-10, least=1e-14, most=1e-4)
    force_tolerance: float = key(1e-6, least=1e-14, below=1)
    max_iterations: int = key(10000, least=1)
    noise_vectors: int = key(1, least=0, most=10**4)
    pion: bool = False
    measure_every: int = key(1, least=1)


@dataclass
class FlowKeys:
    file: str | None = None
    custom: Import | None = None
    branch: float | None = None
    layers: int = key(16, least=1, most=1000)
    hidden: int = key(24, least=1, most=4096)
    reach: float = key(0.0, least=0, most=8)
    knots: int = key(6, least=1, most=256)
    steps: int = key(1500, least=1)
    batch: int = key(64, least=2, most=10**6)
    learning_rate: float = key(0.003, above=0)


@dataclass
class CVKeys:
    rho: float = key(0.12, least=0)
    steps: int = key(4, least=0, most=1000)
    traceless: bool = False
    improved: bool = False
    local_steps: list[int] = key([], least=1, most=100)
    custom: Import | None = None


@dataclass
class RungKeys:
    file: str | None = None
    scale: float = key(1.0, least=0)


@dataclass
class AxisKeys:
    min: float = -8.0
    max: float = 8.0
    bins: int = key(100, least=2, most=10**4)


@dataclass
class BiasKeys:
    file: str | None = None
    custom: Import | None = None
    grow: bool = False
    cv_max: float | None = key(None, above=0, most=1e4)
    bins: int = key(800, least=2, most=10**6)
    axes: list[AxisKeys] = key([])
    wall: float = key(1000.0, least=0)
    interpolation: str | None = key(None, choices=INTERPOLATIONS)
    height: float = key(0.05, above=0)
    width: float | None = key(None, above=0, most=10)
    well_tempered: float | None = key(None, above=0)
    symmetric: bool = True
    along_trajectory: bool = False
    ladder: list[RungKeys] = key([])


@dataclass
class BuildKeys:
    method: str = key("walkers", choices=BUILD_METHODS)
    walkers: int = key(16, least=1, most=10**5)
    cv_max: float | None = key(None, least=0.5, most=64)
    extent: int | None = key(None, least=SMALLEST_EXTENT, most=2**15)
    length: float | None = key(None, above=0, most=100)
    bottleneck_share: float = key(0.0, least=0, most=0.9)
    height: float = key(0.2, above=0)
    barrier: float = key(45.0, above=0, most=300)
    rate: float = key(0.5, above=0, most=2)
    round: int = key(400, least=1)
    budget: int = key(20000, least=1)
    tolerance: float = key(0.15, above=0)
    detrend: str = key("piecewise", choices=(*METHODS, "none"))
    finish: bool = False


@dataclass
class GradientFlowKeys:
    time: float = key(0.0, least=0, most=1000)
    interval: float = key(0.25, least=1e-3)
    step: float = key(0.025, least=1e-4, most=LONGEST_STEP)
    every: int = key(1, least=1)
    slices: bool = False


@dataclass
class MeasureKeys:
    observables: list[str] = key(["plaquette"])
    smearing: list[int] = key([0], least=0, most=10**4)
    charge_smearing: int = key(30, least=0, most=10**4)
    charge_factor: float | None = key(None, least=0.5, most=2)
    rho: float = key(0.12, least=0)
    margin: int | None = key(None, least=1)
    precision: str = key("double", choices=_PRECISIONS)
    custom: dict[str, Measurement] = key({})
    gradient_flow: GradientFlowKeys = field(default_factory=GradientFlowKeys)


@dataclass
class SaveKeys:
    every: int = key(0, least=0)
    format: str = key("nersc", choices=tuple(WRITERS))
    first: int = key(0, least=0, most=10**12)
    biased: bool = False


@dataclass
class Recipe:
    """Everything that defines a run."""

    description: str = key("", blank=True)
    algorithm: str = key("plain", choices=("plain", "metad", "ptmetad", "ptbc", "paths", "files"))
    lattice: list[int] = key([], least=2, most=2**15)
    colours: int | None = key(None, least=1, most=8)
    beta: float = key(math.nan, least=0, most=1e6)
    action: str = "wilson"
    boundary: str = key("periodic", choices=("periodic", "open"))
    terms: list[Import] = key([])
    fermions: FermionKeys = field(default_factory=FermionKeys)
    replicas: int = key(1, least=1, most=10**7)
    steps: int = key(1000, least=0)
    seed: int = key(0, least=0)
    precision: str = key("double", choices=_PRECISIONS)

    start: Any = "cold"  # or a list of files
    thermalisation: int = key(50, least=0)
    equilibration: int = key(0, least=0)
    update: list[str] = key([], choices=SAMPLERS)
    biased_update: list[str] = key([], choices=SAMPLERS)
    rounds: int = key(1, least=1, most=10**6)
    parity_flip: bool = False
    heatbath: HeatBathKeys = field(default_factory=HeatBathKeys)
    metropolis: MetropolisKeys = field(default_factory=MetropolisKeys)
    hmc: HMCKeys = field(default_factory=HMCKeys)
    local: LocalKeys = field(default_factory=LocalKeys)
    bubbles: BubbleKeys = field(default_factory=BubbleKeys)
    defect: DefectKeys = field(default_factory=DefectKeys)
    path: PathKeys = field(default_factory=PathKeys)
    flow: FlowKeys = field(default_factory=FlowKeys)
    cv: CVKeys = field(default_factory=CVKeys)
    bias: BiasKeys = field(default_factory=BiasKeys)
    build: BuildKeys = field(default_factory=BuildKeys)
    measure: MeasureKeys = field(default_factory=MeasureKeys)

    out: str | None = None
    device: str = "cpu"
    backend: str | None = key(None, choices=NAMES)
    ranks: int = key(1, least=1, most=10**5)
    split: list[int] = key([], least=1, most=2**13)
    rank_timeout: float = key(1800.0, least=1, most=10**7, clock=True)
    threads: int | None = key(None, least=1, most=4096)
    wall_time: float | None = key(None, above=0, clock=True)
    checkpoint_seconds: float = key(300.0, least=0, clock=True)
    log_every: int = key(1, least=1)
    save: SaveKeys = field(default_factory=SaveKeys)
    callbacks: list[Import] = key([])

    @property
    def c1(self) -> float:
        return C1[self.action] if self.action in C1 else float(self.action)

    @property
    def theory(self) -> Theory:
        return theory_of(self.lattice, self.colours)

    @property
    def is_u1(self) -> bool:
        return self.theory.name == "U(1)"

    @property
    def suffixes(self) -> list[str]:
        """What each stream adds to the names of its measurements."""
        if self.algorithm != "ptmetad":
            return [""]
        return ["", *(f"_ladder{k + 1}" for k in range(len(self.bias.ladder))), "_biased"]

    @property
    def builds_bias(self) -> bool:
        given = self.bias.file or self.bias.custom or self.bias.grow
        return has_bias(self) and not given

    @property
    def samplers(self) -> dict[str, list[str]]:
        """Those of `update` and `biased_update` that the algorithm uses, the measured first."""
        used = {"ptmetad": ["update", "biased_update"], "metad": ["biased_update"], "files": []}
        return {name: getattr(self, name) for name in used.get(self.algorithm, ["update"])}

    @property
    def is_pure_gauge(self) -> bool:
        return not (self.terms or self.fermions.mass)

    @property
    def has_own_functions(self) -> bool:
        return bool(self.terms or self.cv.custom or self.bias.custom or self.measure.custom)

    @property
    def uses_flow(self) -> bool:
        return uses_layers(self) or any("flow" in names for names in self.samplers.values())

    @property
    def trains_flow(self) -> bool:
        return self.uses_flow and not (self.flow.file or self.flow.custom)


def has_bias(recipe: Recipe) -> bool:
    return recipe.algorithm in ("metad", "ptmetad")


def is_reweighted(recipe: Recipe) -> bool:
    """Whether the measured fields count by exp(`log_weight`)."""
    by_work = recipe.algorithm == "paths" and recipe.path.use == "weights"
    return by_work or recipe.algorithm == "metad"


def uses_layers(recipe: Recipe) -> bool:
    return recipe.algorithm == "paths" and recipe.path.layers


def uses_local_update(recipe: Recipe) -> bool:
    return "local" in recipe.samplers.get("biased_update", [])


def uses_bubbles(recipe: Recipe) -> bool:
    return "bubbles" in recipe.samplers.get("update", [])


# These leave the measured chain exact, so a run may be resumed with other values.
OPERATIONAL = (
    *("description", "steps", "out", "device", "backend", "ranks", "threads", "wall_time"),
    *("checkpoint_seconds", "log_every", "save.every", "save.format", "save.biased", "callbacks"),
    *("build.finish", "build.budget", "build.tolerance", "fermions.max_iterations"),
    *("measure.charge_factor", "split", "rank_timeout"),
)

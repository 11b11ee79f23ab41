"""The file of a trained flow."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from torchlat import flows
from torchlat._arguments import typed
from torchlat._errors import InputError, about
from torchlat._files import PathLike, check_format
from torchlat.gauge._action import GaugeAction
from torchlat.io._tensors import check_sums, load_tensors

if TYPE_CHECKING:
    from torchlat.flows._stochastic import StochasticFlow
    from torchlat.flows._trainable import TrainableFlow

FORMAT, FILE = 1, "flow.ckpt"


class StoredFlow:
    """A checkpoint, or that of a run directory, read once."""

    def __init__(self, path: PathLike) -> None:
        file = Path(path).expanduser()
        self.file = file / FILE if file.is_dir() else file
        check_sums(self.file)
        self.content = load_tensors(self.file)
        self.steps: int = self.content.get("global_step", 0)
        self.seconds: float = self.content.get("training_seconds", 0.0)

    @property
    def is_for_paths(self) -> bool:
        ours = self.content.get("torchlat")
        return isinstance(ours, dict) and ours.get("flow") == "StochasticFlow"

    def restored(self, lattice: Sequence[int] | None) -> "TrainableFlow | StochasticFlow":
        with about(self.file):
            ours = self.content.get("torchlat")
            if not isinstance(ours, dict):
                raise InputError("is not a checkpoint of U1Flow, SU3Flow or StochasticFlow")
            check_format(ours.get("format"), FORMAT)
            with torch.random.fork_rng(devices=[]):
                flow = _untrained(ours, lattice)
        flow.double().load_state_dict(self.content["state_dict"])
        return flow.eval()


def _untrained(
    ours: dict[str, Any], lattice: Sequence[int] | None
) -> "TrainableFlow | StochasticFlow":
    if (arguments := ours["arguments"]) is None:
        raise InputError("has layers of your own: make the flow, and load the state_dict into it")
    if lattice is not None and len(lattice) != len(arguments["lattice"]):
        raise InputError(
            f"was trained on {arguments['lattice']}, so it cannot serve {list(lattice)}"
        )
    arguments = arguments | ({} if lattice is None else {"lattice": lattice})
    if ours["flow"] == "StochasticFlow":
        return flows.StochasticFlow(GaugeAction(*ours["action"]), **arguments)
    kind = flows.U1Flow if ours["flow"] == "U1Flow" else flows.SU3Flow
    return kind(**arguments)


@typed
def load_flow(path: PathLike, lattice: Sequence[int] | None = None) -> Any:
    """The flow of a checkpoint or a run directory, in double precision and with no target.

    The layers are local, so a flow can be put on another `lattice` than it was trained on.
    """
    return StoredFlow(path).restored(lattice)

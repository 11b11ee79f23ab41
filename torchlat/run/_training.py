"""Training a run's flow with lightning.Trainer, before anything is sampled."""

import logging
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.fabric.plugins import TorchCheckpointIO
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch.loggers import TensorBoardLogger

from torchlat.flows._stored import StoredFlow
from torchlat.io._tensors import save_tensors
from torchlat.recipe._flows import new_flow
from torchlat.recipe._parts import Parts
from torchlat.report._tensorboard import wait_for_unused_second
from torchlat.report._terminal import SECONDS_BETWEEN_LINES
from torchlat.run._directory import FORMAT, RunDirectory, write_json
from torchlat.run._loop import StopRequest

_STEPS_BETWEEN_POINTS = 10


def train(
    parts: Parts, stored: StoredFlow | None, directory: RunDirectory, request: StopRequest
) -> None:
    """Go on from the `stored` flow, if any, until it is trained or a stop is asked."""
    recipe, (done, seconds) = parts.recipe, (stored.steps, stored.seconds) if stored else (0, 0)
    accelerator, _, index = recipe.device.partition(":")
    wait_for_unused_second(directory.tensorboard / "train")
    logger = TensorBoardLogger(
        directory.tensorboard, "", "train", default_hp_metric=False, purge_step=done, flush_secs=5
    )
    with _quiet():
        trainer = Trainer(
            accelerator=accelerator,
            devices=[int(index)] if index else 1,
            max_steps=recipe.flow.steps,
            gradient_clip_val=1.0,
            logger=logger,
            log_every_n_steps=_STEPS_BETWEEN_POINTS,
            callbacks=[_Keeper(parts, directory, request, seconds)],
            plugins=[LightningEnvironment(), _WholeFiles(stored)],
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=sys.stdout.isatty(),
        )
        resumed = directory.flow if done else None
        trainer.fit(new_flow(recipe, parts.target(None)), ckpt_path=resumed)


class _WholeFiles(TorchCheckpointIO):
    def __init__(self, stored: StoredFlow | None) -> None:
        self.content = stored.content if stored else {}

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        save_tensors(checkpoint, path)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return self.content


class _Keeper(Callback):
    """Checkpoints and stops as the rest of a run does."""

    def __init__(
        self, parts: Parts, directory: RunDirectory, request: StopRequest, seconds: float
    ) -> None:
        self.recipe, self.directory, self.request = parts.recipe, directory, request
        self.seconds, self.on_sigterm = seconds, signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, flow: LightningModule) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.on_sigterm)  # the Trainer's exits with no checkpoint
        self.stepped = self.saved = self.shown = time.monotonic()
        self._write_status()

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        now, step, limit = time.monotonic(), trainer.global_step, self.recipe.wall_time
        self.seconds, self.stepped = self.seconds + now - self.stepped, now
        late = limit is not None and now - self.request.started > limit
        trainer.should_stop = late or self.request.signal_number is not None
        last = trainer.should_stop or step == trainer.max_steps
        if not sys.stdout.isatty() and (last or now - self.shown > SECONDS_BETWEEN_LINES):
            self.shown, found = now, trainer.callback_metrics
            note = f"loss {found['loss']:.5g}"
            note += f", ESS of the batch {found['ess']:.0%}" if "ess" in found else ""
            print(f"train {step}/{trainer.max_steps}  {note}", file=sys.stderr)

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        # Not at the end of a batch, whose metrics have yet to be logged then.
        if time.monotonic() - self.saved >= self.recipe.checkpoint_seconds:
            self._save(trainer)

    def on_train_end(self, trainer: Trainer, flow: LightningModule) -> None:
        self._save(trainer)

    def on_save_checkpoint(self, _: Trainer, __: LightningModule, content: dict[str, Any]) -> None:
        content["training_seconds"] = self.seconds

    def _save(self, trainer: Trainer) -> None:
        assert isinstance(trainer.logger, TensorBoardLogger)
        trainer.logger.experiment.flush()
        trainer.save_checkpoint(self.directory.flow, weights_only=False)
        self._write_status()
        self.saved = time.monotonic()

    def _write_status(self) -> None:
        status = {"format": FORMAT, "phase": "train", "seconds": {"train": self.seconds}}
        write_json(self.directory.status, status)


@contextmanager
def _quiet() -> Iterator[None]:
    """Lightning's hints are about choices that the recipe does not offer."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        with warnings.catch_warnings(), torch.enable_grad():
            warnings.filterwarnings("ignore", module="lightning")
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)

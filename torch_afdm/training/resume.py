"""Saving a run so that it can go on after a kill, without pickle."""

import contextlib
import signal
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.io import CheckpointIO
from torch import Tensor, nn

from torch_afdm.migrations import upgraded_training_state, without_unset
from torch_afdm.parts.fingerprints import Fingerprint, Probe, changes, check_shared, probe
from torch_afdm.predictors.checkpoint import save_predictor
from torch_afdm.predictors.definition import build_designer
from torch_afdm.storage.signals import held
from torch_afdm.storage.stored import Format
from .data import DesignData
from .module import DesignerTraining

STATE = Format("training state", 2, ("state",))
_TOLERANCE = 1e-3  # A job may resume on another processor, or share its work with one.


class SafeCheckpointIO(CheckpointIO):
    """Keeps Lightning's checkpoints as tensors and JSON."""

    def save_checkpoint(
        self, checkpoint: dict, path: str | Path, storage_options: object = None
    ) -> None:
        tensors: dict[str, Tensor] = {}
        STATE.save(path, tensors, state=_encode(checkpoint, tensors))

    def load_checkpoint(
        self, path: str | Path, map_location: object = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        tensors, fields = STATE.load(path)
        return _decode(fields["state"], tensors)

    def remove_checkpoint(self, path: str | Path) -> None:
        Path(path).unlink(missing_ok=True)


class Snapshots(Callback):
    """Writes the run's state and its weights, ``every`` so many steps, at a signal and at the end.

    A state that was made with another fingerprint is refused.
    """

    def __init__(self, folder: Path, every: int, fingerprint: Fingerprint) -> None:
        self.state_path = folder / "resume.safetensors"
        self.weights_path = folder / "last.safetensors"
        self.every, self.fingerprint = every, fingerprint
        self._hold = contextlib.ExitStack()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        ranks = range(trainer.world_size)
        check_shared([trainer.strategy.broadcast(self.fingerprint, k) for k in ranks], _TOLERANCE)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._signals = self._hold.enter_context(held())

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: object) -> None:  # type: ignore[override]
        assert isinstance(pl_module, DesignerTraining)
        if trainer.fit_loop._should_accumulate():
            return
        step = trainer.global_step
        stopped = trainer.strategy.reduce_boolean_decision(bool(self._signals), all=False)
        if stopped or (step and (step % self.every == 0 or step == trainer.max_steps)):
            if trainer.is_global_zero and "designer" in pl_module.learn:
                save_predictor(pl_module.designer, self.weights_path, pl_module.data.coverage)
            trainer.save_checkpoint(self.state_path)
        if stopped:
            for logger in trainer.loggers:
                logger.finalize("interrupted")
            self._signals.append(signal.SIGTERM)  # for the processes that got none themselves
            self._hold.close()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._hold.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, *_: object) -> None:  # type: ignore[override]
        self._hold.close()

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, object]
    ) -> None:
        checkpoint["recipe"], checkpoint["contents"] = self.fingerprint

    def resume_path(self) -> Path | None:
        """Return the state to go on from, if there is one."""
        if not self.state_path.exists():
            return None
        path = self.state_path
        stored = upgraded_training_state(SafeCheckpointIO().load_checkpoint(path), path)
        earlier, now = (
            Fingerprint({name: without_unset(value) for name, value in recipe.items()}, contents)
            for recipe, contents in ((stored["recipe"], stored["contents"]), self.fingerprint)
        )
        if changed := changes(earlier, now, _TOLERANCE):
            raise ValueError(
                f"{path.parent} holds a run with other settings ({', '.join(changed)}): "
                "give another --output, or --overwrite true"
            )
        return path


def probe_designer(training: DesignerTraining, data: DesignData) -> Probe | None:
    """Return what the designer's code does, with fixed weights in place of the trained ones."""

    def answer(generator: torch.Generator) -> Tensor:
        batch = data.batch("validation", 0)
        designer = build_designer(training.definition, batch.problem).eval()
        for weights in designer.parameters():
            if not nn.parameter.is_lazy(weights):
                weights.copy_(0.1 * torch.randn(weights.shape, generator=generator))
        return designer(batch.symbols)

    return probe(answer)


def _encode(value: object, tensors: dict[str, Tensor]) -> object:
    """Return plain JSON values, with the tensors set aside and the containers' kinds marked."""
    if isinstance(value, Tensor):
        tensors[name := str(len(tensors))] = value
        return {"tensor": name}
    if isinstance(value, dict):
        return {"dict": [[key, _encode(item, tensors)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        kind = "list" if isinstance(value, list) else "tuple"
        return {kind: [_encode(item, tensors) for item in value]}
    return value


def _decode(value: object, tensors: dict[str, Tensor]) -> Any:
    if not isinstance(value, dict):
        return value
    [(kind, content)] = value.items()
    if kind == "tensor":
        return tensors[content]
    if kind == "dict":
        return {key: _decode(item, tensors) for key, item in content}
    items = [_decode(item, tensors) for item in content]
    return items if kind == "list" else tuple(items)

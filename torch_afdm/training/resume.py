"""Saving a run so that it can go on after a kill, without pickle."""

import contextlib
import signal
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.io import CheckpointIO
from torch import Tensor, nn

from torch_afdm.predictors.checkpoint import save_predictor
from torch_afdm.predictors.definition import build_designer
from torch_afdm.probes import Probe, agree, probe
from torch_afdm.signals import held
from torch_afdm.stored import Format
from torch_afdm.training.data import DesignData
from torch_afdm.training.module import DesignerTraining

STATE = Format("training state", 2, ("state",))


class SafeCheckpointIO(CheckpointIO):
    """Keeps Lightning's checkpoints as tensors and JSON."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        tensors: dict[str, Tensor] = {}
        STATE.save(path, tensors, state=_encode(checkpoint, tensors))

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        tensors, fields = STATE.load(path)
        return _decode(fields["state"], tensors)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


class Snapshots(Callback):
    """Writes the run's state and its weights so far, at regular steps, at a signal and at the end.

    Args:
        folder: Where ``resume.safetensors`` and ``last.safetensors`` go.
        every: Steps between snapshots.
        recipe: The run's settings as plain values. A state made with others is refused.
        contents: What its files hold and its designer does: digests, and probes as lists.
    """

    def __init__(
        self, folder: Path, every: int, recipe: dict[str, Any], contents: dict[str, Any]
    ) -> None:
        self.state_path, self.weights_path = (
            folder / "resume.safetensors",
            folder / "last.safetensors",
        )
        self.every, self.recipe, self.contents = every, recipe, contents
        self._hold = contextlib.ExitStack()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._signals = self._hold.enter_context(held())

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:  # type: ignore[override]
        assert isinstance(pl_module, DesignerTraining)
        if trainer.fit_loop._should_accumulate():
            return
        step = trainer.global_step
        stopped = trainer.strategy.reduce_boolean_decision(bool(self._signals), all=False)
        if stopped or (step and (step % self.every == 0 or step == trainer.max_steps)):
            if trainer.is_global_zero:
                save_predictor(pl_module.designer, self.weights_path, pl_module.data.coverage)
            trainer.save_checkpoint(self.state_path)
        if stopped:
            for logger in trainer.loggers:
                logger.finalize("interrupted")
            self._signals.append(signal.SIGTERM)  # for the processes that got none themselves
            self._hold.close()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._hold.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:  # type: ignore[override]
        self._hold.close()

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["recipe"], checkpoint["contents"] = self.recipe, self.contents

    def resume_path(self) -> Path | None:
        """Return the state to go on from, if there is one."""
        if not self.state_path.exists():
            return None
        stored = SafeCheckpointIO().load_checkpoint(self.state_path)
        earlier, contents = stored["recipe"], stored.get("contents", {})
        changed = [
            k for k in earlier | self.recipe if _set(earlier.get(k)) != _set(self.recipe.get(k))
        ]
        # A file may have moved, as long as it holds the same.
        changed = [
            name
            for name in changed
            if not _is_file(self.contents.get(name)) or name not in contents
        ] + [name for name in contents if not _same(contents[name], self.contents.get(name))]
        if changed := list(dict.fromkeys(changed)):
            raise ValueError(
                f"{self.state_path.parent} holds a run with other settings ({', '.join(changed)}): "
                "give another --output, or --overwrite true"
            )
        if not contents:
            warnings.warn(
                f"{self.state_path} is of format version 1, so the run's files and its designer's "
                "code cannot be checked: if you have edited any, give --overwrite true",
                stacklevel=1,
            )
        return self.state_path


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


def _set(setting: Any) -> Any:
    """Drop what is unset, as any setting that is newer than a state was in its run."""
    if isinstance(setting, dict):
        return {name: _set(value) for name, value in setting.items() if value} or None
    if isinstance(setting, list):
        return list(map(_set, setting)) if any(setting) else None
    return setting or None


def _is_file(content: Any) -> bool:
    return isinstance(content, str)


def _same(earlier: Any, now: Any) -> bool:
    if isinstance(earlier, list) and isinstance(now, list):
        return agree(earlier, now, 1e-3)  # A job may resume on another kind of processor.
    return earlier == now or (_is_file(earlier) and now is None)


def _encode(value: Any, tensors: dict[str, Tensor]) -> Any:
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


def _decode(value: Any, tensors: dict[str, Tensor]) -> Any:
    if not isinstance(value, dict):
        return value
    [(kind, content)] = value.items()
    if kind == "tensor":
        return tensors[content]
    if kind == "dict":
        return {key: _decode(item, tensors) for key, item in content}
    items = [_decode(item, tensors) for item in content]
    return items if kind == "list" else tuple(items)

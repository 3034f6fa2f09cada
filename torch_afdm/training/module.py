"""The Lightning module that trains any designer, a constellation and a demapper."""

import copy
import math
import sys
from collections.abc import Sequence
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor, nn

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError
from torch_afdm.channels.names import named_channel
from torch_afdm.design.calling import call_designer
from torch_afdm.design.problem import Problem
from torch_afdm.design.solver import NMLSSPG
from torch_afdm.link.receivers.informed import InformedReceiver
from torch_afdm.link.receivers.learned import LearnedReceiver
from torch_afdm.link.receivers.names import named_receiver
from torch_afdm.predictors.any_depth import AnyDepthPredictor
from torch_afdm.predictors.checkpoint import load_predictor, without_problems
from torch_afdm.predictors.definition import build_designer
from torch_afdm.waveform.constellation import Constellation
from .data import Batch, DesignData
from .losses import (
    Given,
    Stage,
    Trial,
    bits_loss,
    imitation_loss,
    log_loss,
    peak_tail_loss,
    stage_at,
    usual_stage,
)
from .pictures import ccdf_picture, constellation_picture
from .problems import Sampler
from .targets import solver_targets
from .validation import ValidationScores

PARTS = ("designer", "constellation", "demapper")
# Steps between pictures, which take longer than the rest of a validation.
_PICTURE_STEPS = 500


class DesignerTraining(LightningModule):
    """Train on :class:`DesignData`, with Adam and a cosine schedule.

    A designer that keeps a ``problem`` attribute is handed each batch's problem there.

    Args:
        definition: The designer: a YAML file with class_path and init_args, the name of a shipped
            one, or the same two fields in place. predictor[:STEPS] is the shipped one, trained.
        stages: The losses, each stage as in {share: 1, objective: 1, imitation: 0, bits: 0}.
            null takes the objective for a designer, bits for the other parts, and for both 3 to 1.
        learning_rate: At the start; it falls to zero at trainer.max_steps.
        warm_share: Share of batches in which the solver starts the designer.
        warm_iterations: Most solver iterations in such a start.
        snr_db: SNR in dB of the link behind the bits loss.
        start_from: A checkpoint whose weights are fine-tuned.
        receiver: Of the bits loss: mmse, ep, or your own as module.Name; null is the paper's.
        channel: Of the bits loss: awgn, eva, etu, or the flags of ber in place, as in
            {name: tdl-a, delay_spread_ns: 100, speed_kmh: 120}; null is the paper's.
        learn: Any of designer, constellation and demapper; null is the designer alone.
        through_designer: Differentiate a designer that does not learn. Else its theta is a
            constant to the constellation's gradient, and it runs compiled.
    """

    designer: nn.Module

    def __init__(
        self,
        definition: str | dict[str, Any] = "unrolled",
        stages: list[Stage] | None = None,
        learning_rate: float = 0.01,
        warm_share: float = 0.0,
        warm_iterations: int = 5,
        snr_db: float = 25.0,
        start_from: str | None = None,
        receiver: str | None = None,
        channel: str | dict[str, Any] | None = None,
        learn: list[str] | str | None = None,
        through_designer: bool = False,
    ) -> None:
        super().__init__()
        self.definition, self.start_from = definition, start_from
        self.learning_rate = check.positive("learning_rate", learning_rate)
        self.warm_share = check.number("warm_share", warm_share, 0, 1)
        self.warm_iterations = check.integer("warm_iterations", warm_iterations, 1)
        self.snr_db = check.number("snr_db", snr_db, -100, 200)
        self._receiver = [named_receiver(receiver) if receiver else None]  # not a part to train
        self._channel = channel if isinstance(channel, dict) else {"name": channel or "jakes"}
        learn = [learn] if isinstance(learn, str) else learn
        self.learn = {check.choice("learn", part, PARTS) for part in learn or PARTS[:1]}
        self.stages: Sequence[Stage] = stages or [usual_stage(self.learn)]
        self.detach = not (through_designer or "designer" in self.learn)
        if self.learn != {"designer"} and not all(stage.bits for stage in self.stages):
            raise SettingError(
                "`stages` must each have a weight for bits, unless the designer alone learns"
            )
        if "demapper" in self.learn and receiver not in (None, "informed", "mmse"):
            raise SettingError(
                f"`receiver` must be mmse or informed to learn its demapper, not {receiver}"
            )
        self.constellation: Constellation | None = None  # Each is None unless it learns.
        self.learned_receiver: LearnedReceiver | None = None
        self.scores, self._drawn_at = ValidationScores(), 0
        self.strict_loading = False  # Each batch brings its own problem, with any amplifier.

    @property
    def data(self) -> DesignData:
        """The data that the trainer was given."""
        return self.trainer.datamodule  # type: ignore[attr-defined]

    def setup(self, stage: str) -> None:
        if isinstance(receiver := self._receiver[0], nn.Module):
            receiver.to(self.trainer.strategy.root_device)

    def configure_model(self) -> None:
        # Lightning makes its device the default here. All is drawn on the CPU, and moved later.
        if "designer" not in self._modules:
            with torch.device("cpu"):
                self._build_parts()

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        steps = check.integer("trainer.max_steps", self.trainer.max_steps, 1)
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: (1 + math.cos(math.pi * step / steps)) / 2
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_load_checkpoint(self, checkpoint: dict) -> None:
        checkpoint["state_dict"] = without_problems(self, checkpoint["state_dict"])

    def training_step(self, batch: Batch, index: int) -> Tensor:
        # Dropout and the like draw from the global generator, which a resumed run must repeat.
        dropout = self.data.stream("dropout", self.global_step, self.global_rank)
        torch.manual_seed(dropout.initial_seed())
        stage = stage_at(self.stages, self.global_step / self.trainer.max_steps)
        losses = self._losses(batch.on(self.constellation), stage)
        loss = torch.stack([vars(stage)[name] * value for name, value in losses.items()]).sum()
        if not loss.isfinite():
            raise FloatingPointError(f"the loss is {float(loss.detach())}")
        if self.logger and (self.global_step + 1) % self.trainer.log_every_n_steps == 0:  # type: ignore[attr-defined]
            # Through self.log, a finished stage's last value would be repeated to the end.
            parts = {f"train/{name}": float(value.detach()) for name, value in losses.items()}
            self.logger.log_metrics(parts, self.global_step)
        self.log("train/loss", loss, prog_bar=True, batch_size=1)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # A gradient scaler overflows on purpose. It then skips the step, and lowers its scale.
        scaler = getattr(self.trainer.precision_plugin, "scaler", None)
        if scaler is not None and scaler.get_scale() > 1:
            return
        if not all(p.grad is None or p.grad.isfinite().all() for p in self.parameters()):
            raise FloatingPointError("the loss has a NaN or infinite gradient")

    def validation_step(self, batch: Batch, index: int) -> None:
        designer = self._designer_for(batch.problem)
        shaped = batch.on(self.constellation)
        solver = NMLSSPG(batch.problem, self.data.teacher_iterations)
        trial = self._trial(batch) if any(stage.bits for stage in self.stages) else None
        solved = self.scores.add_rivals(index, batch, trial, solver, designer)
        trial = trial and self._with_demapper(trial)
        own = self.scores.add_result(index, shaped, trial, designer)
        values = {"val/objective": own["objective"], "val/solver": solved["objective"]}
        self.log_dict(values, batch_size=1, prog_bar=True, sync_dist=True)
        more = {"val/over_solver": own["objective"] / solved["objective"]}
        if trial:
            more["val/cross_entropy"] = own["cross-entropy"]
        self.log_dict(more, batch_size=1, sync_dist=True)
        due = min(self._drawn_at + _PICTURE_STEPS, self.trainer.max_steps)
        if self._drawn_at < due <= self.global_step and isinstance(self.logger, TensorBoardLogger):
            self._draw(self.logger, shaped, {"solver": solver, "learned": designer})

    def on_validation_end(self) -> None:
        step, steps = self.global_step, self.trainer.max_steps
        if step < steps:  # The command sums up at the end.
            self.print(f"Step {step:,} of {steps:,}: {self.scores.progress()}")
            sys.stdout.flush()  # A log file would show nothing until the end.

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        if self.dtype == torch.float64:  # Lightning's precision setting passes complex data by.
            return batch._replace(symbols=batch.symbols.to(torch.complex128))
        return batch

    def _build_parts(self) -> None:
        data, batch = self.data, self.data.batch("training", 0)
        batch = copy.deepcopy(batch)  # The model's parts move, and the data's must stay.
        self.designer = build_designer(self.definition, batch.problem, data.run_seed)
        if self.start_from:
            load_predictor(batch.problem, self.start_from, model=self.designer).train()
        if "designer" not in self.learn:
            self.designer.eval().requires_grad_(False)
        if self.learn != {"designer"} and len(data.constellations) > 1:
            raise SettingError(
                "`constellations` must name a single one, unless the designer alone learns"
            )
        if "constellation" in self.learn:
            if data.targets:
                raise SettingError(
                    "targets cannot be cached while the constellation learns", about=["targets"]
                )
            self.constellation = Constellation(batch.constellation.points, learnable=True)
        if "demapper" in self.learn:
            [named], coverage = self._receiver, data.coverage
            angle = coverage.kind.rotations(torch.tensor(coverage.widest, dtype=torch.float64))
            # As in a link, the default is the informed receiver, and with a frame MMSE.
            informed = isinstance(named, InformedReceiver) if named else batch.frame is None
            points = self.constellation or batch.constellation
            self.learned_receiver = LearnedReceiver(points, informed, float(angle or 0))

    def _losses(self, batch: Batch, stage: Stage) -> dict[str, Tensor]:
        problem = batch.problem
        x = batch.symbols
        sampler = Sampler(batch.generator, usual=False)
        start = []
        if float(torch.rand((), generator=batch.generator)) < self.warm_share:
            start.append(NMLSSPG(problem, sampler.choice(range(1, self.warm_iterations + 1)))(x))
        designer = self._designer_for(problem, sampler if "designer" in self.learn else None)
        theta = call_designer(designer, x, *start, detach=self.detach)
        losses = {}
        if stage.objective:
            losses["objective"] = problem(x, theta).mean()
        if stage.log_objective:
            losses["log_objective"] = log_loss(batch, theta)
        if stage.peak_tail:
            losses["peak_tail"] = peak_tail_loss(batch, theta)
        if stage.imitation:
            losses["imitation"] = imitation_loss(batch, theta, self._targets(batch))
        if stage.bits:
            trial = self._with_demapper(self._trial(batch))
            bits = bits_loss(batch, Given(designer, batch, theta), trial, self.detach)
            # A low distortion_weight says that bits matter little, and that choice must stand.
            weighed = problem.pa and self.learn == {"designer"}
            losses["bits"] = bits * problem.distortion_weight if weighed else bits
        return losses

    def _trial(self, batch: Batch) -> Trial:
        pa = batch.problem.pa
        span = self.data.coverage.span("ibo_db")
        if span is not None:
            ibo_db = float(Sampler(batch.generator, usual=False).linear(span))
            pa = self.data.amplifier(ibo_db) if pa is None else pa
        channel = named_channel(batch.problem.n, **self._channel)
        return Trial(pa, channel, self.snr_db, *self._receiver)

    def _with_demapper(self, trial: Trial) -> Trial:
        return trial._replace(receiver=self.learned_receiver or trial.receiver)

    def _draw(
        self, logger: TensorBoardLogger, batch: Batch, designers: dict[str, nn.Module]
    ) -> None:
        designs = {name: one(batch.symbols) for name, one in designers.items()}
        theta, board, self._drawn_at = designs["learned"], logger.experiment, self.global_step
        picture = ccdf_picture(batch, {"conventional": torch.zeros_like(theta), **designs})
        board.add_figure("val/ccdf", picture, self.global_step, close=False)
        picture = constellation_picture(batch, theta)
        board.add_figure("val/constellation", picture, self.global_step, close=False)

    def _designer_for(self, problem: Problem, sampler: Sampler | None = None) -> nn.Module:
        """Set the designer to a problem. With a sampler, one for any depth gets a random one."""
        for module in list(self.designer.modules()):
            if isinstance(getattr(module, "problem", None), Problem):
                module.problem = problem
            if isinstance(module, AnyDepthPredictor):
                module.steps = module.usual_steps
                if sampler:
                    module.steps = sampler.steps(module.depths, module.favoured_depths)
        return self.designer

    def _targets(self, batch: Batch) -> Tensor:
        if batch.targets is not None:
            return batch.targets
        return solver_targets(batch.problem, batch.symbols, self.data.teacher_iterations).theta

"""``torch-afdm train``."""

import contextlib
import hashlib
import inspect
import json
import logging
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

import torch_afdm.check as check
from torch_afdm.atomic import claimed
from torch_afdm.fingerprints import Evidence, Fingerprint
from torch_afdm.io.captures import split_source
from torch_afdm.io.datasets import samples_file
from torch_afdm.io.symbols import open_framed
from torch_afdm.predictors.checkpoint import save_predictor
from torch_afdm.predictors.coverage import Coverage
from torch_afdm.predictors.definition import read_definition
from torch_afdm.shipped import find_yaml
from torch_afdm.signals import if_stopped
from torch_afdm.training.data import DesignData
from torch_afdm.training.module import DesignerTraining
from torch_afdm.training.resume import SafeCheckpointIO, Snapshots, probe_designer
from ..flags.configs import any_encoding
from ..flags.idle import warn_of_idle
from ..flags.messages import naming_flags
from ..flags.problem import fit_amplifier

_DESCRIPTION = (
    "Train a predictor. RECIPE is a YAML file or a shipped one: unrolled (the default), "
    "oversampled, distortion, direct, single, any_depth, any_depth_oversampled or "
    "any_depth_distortion. Flags override it. Run the same command again to "
    "resume after a kill. --seed_everything sets the first weights and the training's draws."
)
_TITLES = {"prog": "torch-afdm train [RECIPE]", "description": _DESCRIPTION}
_TRAINER: dict[str, object] = {"max_steps": 1000, "max_epochs": -1, "gradient_clip_val": 0.1}
_TRAINER |= {"val_check_interval": 500, "check_val_every_n_epoch": None, "num_sanity_val_steps": 0}
_TRAINER |= {"log_every_n_steps": 10, "enable_checkpointing": False, "enable_model_summary": False}
# Apple's GPUs lack float64.
_TRAINER |= {"accelerator": "cuda" if torch.cuda.is_available() else "cpu", "devices": 1}
# The trainer's settings that change the result, and so must not change on resuming.
_DECISIVE = "max_steps devices num_nodes precision gradient_clip_val accumulate_grad_batches"
_FILES = ("data.symbols", "data.pa_input", "data.pa_output", "model.start_from")


class FileData(DesignData):
    """Problems from a range, with symbols and an amplifier that may come from files.

    Args:
        symbols: A file of your own blocks. Their length is coverage.n, or 64 if that is a range.
        layout: How blocks lie in it: rows, columns or stream. By default its shape decides.
        variable: The variable to read from a .mat or .npz file.
        iq: Where a real array has I and Q: pairs, planes, interleaved or none.
        pa_input: Captured input samples of an amplifier, to use in place of the Rapp model.
        pa_output: Its captured output samples.
    """

    def __init__(
        self,
        symbols: str | None = None,
        layout: str | None = None,
        variable: str | None = None,
        pa_input: str | None = None,
        pa_output: str | None = None,
        iq: str | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(**settings)
        if symbols:
            low, high = self.coverage.span("n")
            frame = self.own_frame(low if low == high else 64)
            try:
                source = open_framed(symbols, frame, layout, variable, iq)
            except ValueError as error:  # It names the flags of the design command.
                message = re.sub(r" --(layout|variable|iq)\b", r" --data.\1", str(error))
                raise ValueError(message.replace(" --n", " --data.coverage.n")) from None
            logging.getLogger(__name__).info("read %s", source)
            self.use_symbols(source.read())
        if pa_input or pa_output:
            self.use_amplifier(fit_amplifier(pa_input, pa_output))


class _Training(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        add = parser.add_argument
        add("-o", "--output", type=str, default="runs/predictor", help="Folder for the results.")
        add("--save_every", type=int, default=100, help="Steps between snapshots for resuming.")
        add("--device", type=str | None, help="Such as cpu or cuda:1; it sets the trainer's.")
        add("--overwrite", type=bool, default=False, help="Start anew over an earlier run.")

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        config = self.config
        self.folder = Path(config.output)
        recipe = {name: value for name, value in config.items() if _is_decisive(name)}
        recipe["model.definition"] = read_definition(self.model.definition)[0]
        recipe = json.loads(json.dumps(recipe, default=vars))
        every = check.integer("save_every", config.save_every, 1)
        if not isinstance(config.seed_everything, bool):
            self.datamodule.run_seed = config.seed_everything
        # A file that is gone is not needed: the state holds the weights that it gave.
        files = {name: split_source(config[name]) for name in _FILES if config[name]}
        present = {name: source for name, source in files.items() if source[0].is_file()}
        contents: dict[str, Evidence] = {k: _digest(path) + v for k, (path, v) in present.items()}
        contents["the designer's code"] = probe_designer(self.model, self.datamodule)
        self.snapshots = Snapshots(self.folder, every, Fingerprint(recipe, contents))
        if config.device:
            device = check.device(config.device)
            config.trainer.accelerator = self.config_init.trainer.accelerator = device.type
            if ":" in config.device and device.type != "cpu":
                self.config_init.trainer.devices = [device.index]
        if config.trainer.logger in (None, True):
            kwargs["logger"] = TensorBoardLogger(self.folder, "", "logs", default_hp_metric=False)
        trainer = super().instantiate_trainer(**kwargs)
        trainer.callbacks.append(self.snapshots)  # type: ignore[attr-defined]
        trainer.strategy.checkpoint_io = SafeCheckpointIO()
        return trainer


def run(arguments: list[str]) -> None:
    """Train, validate against the solver, and write the checkpoint."""
    owners = {"model.": DesignerTraining, "data.": DesignData, "data.coverage.": Coverage}
    words = {k: f"--{k}" for k in ("device", "save_every", "seed_everything", "trainer.max_steps")}
    for group, owner in owners.items():
        words |= {name: f"--{group}{name}" for name in inspect.signature(owner).parameters}
    with naming_flags(words), any_encoding():
        try:
            _train(arguments)
        except MisconfigurationException as error:
            raise ValueError(str(error)) from None


def _train(arguments: list[str]) -> None:
    warnings.filterwarnings("ignore", module="lightning")
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    cli = _Training(
        DesignerTraining,
        FileData,
        args=_with_recipe(arguments),
        run=False,
        seed_everything_default=0,
        trainer_defaults=_TRAINER | {"enable_progress_bar": sys.stdout.isatty()},
        auto_configure_optimizers=False,
        save_config_kwargs={"overwrite": True},
        parser_kwargs=_TITLES | {"exit_on_error": False},
    )
    typed = [word.partition("=")[0] for word in arguments if word.startswith("--")]
    warn_of_idle(cli.config, {word[2:]: word for word in typed})
    path = cli.folder / "predictor.safetensors"
    claim = claimed(path) if cli.trainer.is_global_zero else contextlib.nullcontext()
    # The processes that Lightning started write nothing, and would only complain of being left.
    launcher = cli.trainer.strategy.launcher
    with claim, if_stopped(lambda: [process.kill() for process in getattr(launcher, "procs", [])]):
        try:
            _fit(cli, path)
        except SystemExit:
            if cli.trainer.interrupted:  # This is how Lightning passes Ctrl-C on.
                raise KeyboardInterrupt from None
            raise


def _fit(cli: _Training, path: Path) -> None:
    trainer, snapshots = cli.trainer, cli.snapshots
    resume = None if cli.config.overwrite else snapshots.resume_path()
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(1)  # The tensors are too small for threads to pay.
    try:
        trainer.fit(cli.model, cli.datamodule, ckpt_path=resume)
    except (FloatingPointError, ValueError) as error:
        kept = snapshots.weights_path
        rest = f"; the last good checkpoint is {kept}" if kept.exists() else ""
        raise ValueError(f"training stopped at step {trainer.global_step}: {error}{rest}") from None
    [scores] = trainer.validate(cli.model, cli.datamodule, verbose=False)
    if trainer.is_global_zero:
        save_predictor(cli.model.designer, path, cli.datamodule.coverage)
        print(
            f"Objective on unseen blocks: {scores['val/objective']:.4f}, against the solver's "
            f"{scores['val/solver']:.4f}. Wrote {path}"
        )


def _with_recipe(arguments: list[str]) -> list[str]:
    if arguments and not arguments[0].startswith("-"):
        arguments = ["--config", *arguments]
    split = (word.split("=", 1) if word.startswith("--config=") else [word] for word in arguments)
    words = [part for parts in split for part in parts]
    if not {"-c", "--config"} & set(words):
        words = ["--config", "unrolled", *words]
    return [
        str(find_yaml("train", word)) if flag in ("-c", "--config") else word
        for flag, word in zip(["", *words], words, strict=False)
    ]


def _digest(path: Path) -> str:
    # A recording's samples are in a file beside the one that is named.
    path = samples_file(path) if path.suffix == ".sigmf-meta" else path
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_decisive(name: str) -> bool:
    group, _, rest = name.partition(".")
    decisive = group == "trainer" and rest in _DECISIVE.split()
    return decisive or group in ("model", "data", "seed_everything")

"""``torch-afdm train``."""

import contextlib
import functools
import inspect
import json
import logging
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import torch
import yaml
from jsonargparse import get_loader, set_dumper, set_loader
from lightning import LightningModule, Trainer
from lightning.pytorch.cli import (
    ArgsType,
    LightningArgumentParser,
    LightningCLI,
    SaveConfigCallback,
)
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError, message_of
from torch_afdm.parts.fingerprints import Fingerprint
from torch_afdm.predictors.coverage import Coverage
from torch_afdm.predictors.definition import read_definition
from torch_afdm.storage.atomic import claimed, replacing
from torch_afdm.storage.decimal_yaml import decimal_yaml
from torch_afdm.storage.shipped import find_yaml
from torch_afdm.storage.signals import if_stopped
from torch_afdm.training.data import DesignData
from torch_afdm.training.module import DesignerTraining
from torch_afdm.training.resume import SafeCheckpointIO, Snapshots, probe_designer
from ..flags.configs import any_encoding
from ..flags.idle import idle_training_flags, warn_of_idle
from ..flags.messages import name_flags_of_wrong_types, naming_flags
from ..run_folder import CONFIG, LOGS, PREDICTOR, check_folder
from ..train_help import HEADING, TrainingParser
from ..training import FileData, file_contents, summary, without_inputs, write_results

_TRAINER: dict[str, object] = {
    "max_steps": 1000,
    "max_epochs": -1,
    "gradient_clip_val": 0.1,
    "check_val_every_n_epoch": None,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 10,
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "accelerator": "cuda" if torch.cuda.is_available() else "cpu",  # Apple's GPUs lack float64.
    "devices": 1,
}
# The groups of flags, and the classes whose arguments they are.
_GROUPS = (
    ("model", DesignerTraining),
    ("data", DesignData),
    ("data", FileData),
    ("data.coverage", Coverage),
)
# The trainer's settings that change the result, and so must not change on resuming.
_DECISIVE = (
    "max_steps",
    "devices",
    "num_nodes",
    "precision",
    "gradient_clip_val",
    "accumulate_grad_batches",
)
# Lightning saves a run's config in the locale's encoding, so all but ASCII is escaped in it.
_ASCII_YAML = "torch-afdm train"
set_loader(_ASCII_YAML, get_loader("yaml"), (yaml.YAMLError,))
set_dumper(_ASCII_YAML, functools.partial(yaml.safe_dump, sort_keys=False))


class _SaveConfig(SaveConfigCallback):
    """Saves the config in the run's folder. Without a logger, Lightning takes the working one."""

    def save_config(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        with replacing(Path(self.config.output, LOGS, CONFIG)) as scratch:
            scratch.write_text(self.parser.dump(self.config, skip_none=False))


class _Training(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        add = parser.add_argument
        add("-o", "--output", type=str, default="runs/predictor", help="Folder for the results.")
        add("--save_every", type=int, default=100, help="Steps between snapshots for resuming.")
        add("--device", type=str | None, help="Such as cpu or cuda:1; it sets the trainer's.")
        add(
            "--overwrite",
            type=bool,
            default=False,
            help="Delete an earlier run there, and start anew.",
        )

    def parse_arguments(self, parser: LightningArgumentParser, args: ArgsType) -> None:
        name_flags_of_wrong_types(parser)
        super().parse_arguments(parser, args)
        if not isinstance(seed := self.config.seed_everything, bool):
            check.integer("seed_everything", seed, 0, 2**32 - 1)

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        config = self.config
        self.folder = Path(config.output)
        recipe = {name: value for name, value in config.items() if _is_decisive(name)}
        recipe["model.definition"] = read_definition(self.model.definition)[0]
        # A setting of zero counts as unset, so 0 dB alone would pass for no amplifier.
        recipe["a linear amplifier"] = config["data.coverage.ibo_db"] is None
        recipe = json.loads(json.dumps(recipe, default=vars))
        every = check.integer("save_every", config.save_every, 1)
        if not isinstance(config.seed_everything, bool):
            self.datamodule.run_seed = config.seed_everything
        contents = file_contents(config)
        # The state holds a shipped predictor whole, so a run outlives a change of the default.
        if recipe["model.definition"]["class_path"] != "torch_afdm.load_predictor":
            contents["the designer's code"] = probe_designer(self.model, self.datamodule)
        self.snapshots = Snapshots(self.folder, every, Fingerprint(recipe, contents))
        if config.device:
            device = check.device(config.device)
            config.trainer.accelerator = self.config_init.trainer.accelerator = device.type
            if ":" in config.device and device.type != "cpu":
                self.config_init.trainer.devices = [device.index]
        if config.trainer.val_check_interval is None:
            kwargs["val_check_interval"] = min(max(config.trainer.max_steps // 10, 1), 500)
        if config.trainer.logger in (None, True):
            kwargs["logger"] = TensorBoardLogger(self.folder, "", LOGS, default_hp_metric=False)
        trainer = super().instantiate_trainer(**kwargs)
        trainer.callbacks.append(self.snapshots)  # type: ignore[attr-defined]
        trainer.strategy.checkpoint_io = SafeCheckpointIO()
        return trainer


def run(arguments: list[str]) -> None:
    """Train, validate against the solver and the shipped predictor, and write what has learned."""
    general = "device", "save_every", "seed_everything", "trainer.max_steps"
    flags = {name: f"--{name}" for name in general}
    for group, owner in _GROUPS:
        for name in inspect.signature(owner).parameters:
            flags[name] = f"--{group}.{name}"
    with naming_flags(flags), any_encoding():
        try:
            _train(arguments)
        except MisconfigurationException as error:
            raise ValueError(str(error)) from None


def _train(arguments: list[str]) -> None:
    warnings.filterwarnings("ignore", module="lightning")
    arguments = _in_full(arguments)
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with decimal_yaml():
        cli = _Training(
            DesignerTraining,
            FileData,
            args=arguments,
            run=False,
            seed_everything_default=0,
            trainer_defaults=_TRAINER | {"enable_progress_bar": sys.stdout.isatty()},
            auto_configure_optimizers=False,
            save_config_callback=_SaveConfig,
            save_config_kwargs={"save_to_log_dir": False},
            parser_class=TrainingParser,
            parser_kwargs=HEADING | {"exit_on_error": False, "parser_mode": _ASCII_YAML},
        )
    typed = [word.partition("=")[0] for word in arguments if word.startswith("--")]
    warn_of_idle(idle_training_flags(cli.config), {word[2:]: word for word in typed})
    first = cli.trainer.is_global_zero
    claim = claimed(cli.folder / PREDICTOR) if first else contextlib.nullcontext()
    # The processes that Lightning started write nothing, and would only complain of being left.
    launcher = cli.trainer.strategy.launcher
    with claim, if_stopped(lambda: [process.kill() for process in getattr(launcher, "procs", [])]):
        try:
            _fit(cli)
        except SystemExit:
            if cli.trainer.interrupted:  # This is how Lightning passes Ctrl-C on.
                raise KeyboardInterrupt from None
            raise


def _fit(cli: _Training) -> None:
    trainer, snapshots = cli.trainer, cli.snapshots
    overwrite = cli.config.overwrite
    own = check_folder(snapshots, cli.model.learn, overwrite) if trainer.is_global_zero else []
    resume = None if overwrite else snapshots.resume_path()
    earlier = without_inputs(own, cli.config) if overwrite else []
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(1)  # The tensors are too small for threads to pay.
    try:
        # A resumed run starts so too, since that gives the result of the untrained designer.
        trainer.validate(cli.model, cli.datamodule, verbose=False)
        for path in earlier:  # Only now, since a run that cannot start must not cost the last one.
            path.unlink()
        trainer.fit(cli.model, cli.datamodule, ckpt_path=resume)
    except (FloatingPointError, ValueError) as error:
        kept = snapshots.weights_path
        rest = f"; the last good checkpoint is {kept}" if kept.exists() else ""
        cause = message_of(error)
        text = f"training stopped at step {trainer.global_step}: {cause.marked}{rest}"
        raise SettingError(text, cause.subjects) from None
    if trainer.is_global_zero:  # Nothing that validation meets may cost the result.
        written = write_results(cli.model, cli.datamodule, cli.folder)
    trainer.validate(cli.model, cli.datamodule, verbose=False)
    if trainer.is_global_zero:
        print(f"{summary(cli.model, cli.datamodule)} Wrote {', '.join(map(str, written))}")


def _in_full(arguments: list[str]) -> list[str]:
    """Return the arguments as Lightning takes them, with the recipe's file as a flag."""
    if arguments and not arguments[0].startswith("-"):
        arguments = ["--config", *arguments]
    joined = ("--config=", "--constellation=", "--max-offset=", "--model.stages=")
    words = [part for w in arguments for part in (w.split("=", 1) if w.startswith(joined) else [w])]
    if not {"-c", "--config"} & set(words):
        words = ["--config", "unrolled", *words]
    full: list[str] = []
    for flag, word in zip(["", *words], words, strict=False):
        if flag in ("-c", "--config"):
            word = str(find_yaml("train", word))
        elif flag == "--constellation":
            full[-1], word = "--data.constellations", json.dumps([word])
        elif flag == "--model.stages":
            # The parser would merge it into the recipe's, stage by stage.
            full += ["null", flag]
        full.append("--data.coverage.max_offset" if word == "--max-offset" else word)
    return full


def _is_decisive(name: str) -> bool:
    group, _, rest = name.partition(".")
    decisive = group == "trainer" and rest in _DECISIVE
    return decisive or group in ("model", "data", "seed_everything")

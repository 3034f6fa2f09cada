"""The parser of ``train``: Lightning's, with our own flags at the front of its help."""

import argparse
from typing import Any

from lightning.pytorch.cli import LightningArgumentParser

from .flags.help import PlainFormatter, with_examples

_DESCRIPTION = (
    "Train a predictor, a constellation or both. RECIPE is a YAML file or a shipped one: unrolled "
    "(the default), single, shaping, gradient_steps, oversampled, distortion, direct, or "
    "any_depth, offsets and reserved with their variants. Flags override it; --constellation NAME "
    "is short for --data.constellations [NAME], and --max-offset for --data.coverage.max_offset. "
    "Run the same command again to resume after a kill."
)
_EXAMPLES = (
    "single --data.coverage.n 128 --data.coverage.theta_safe pi/12",
    "shaping --trainer.max_steps 500 -o runs/points",
)
HEADING = {"prog": "torch-afdm train", "usage": "%(prog)s [RECIPE] [FLAGS]"}
HEADING["description"] = _DESCRIPTION
# The groups in their order, by the flag that takes each as a file.
_TITLES = {
    "data.coverage": "The problems; a pair such as [16,256] is a range",
    "model": "The designer and the losses",
    "data": "The symbols and the amplifier",
    "trainer": "Lightning's trainer; --print_config lists all its flags",
}
_RESTATED = {
    "seed_everything": "Seed of the first weights and of the training's draws.",
    "trainer.max_steps": "The length of the run.",
    "trainer.devices": "How many processes.",
    "trainer.strategy": "ddp for several processes.",
}


class TrainingParser(LightningArgumentParser):
    def format_help(self, *formatter: Any) -> str:
        if self.description != _DESCRIPTION:  # It makes more of its kind, for nested classes.
            return super().format_help(*formatter)
        self.formatter_class = PlainFormatter
        for action in self._actions:
            if action.dest in _RESTATED:
                action.help = _RESTATED[action.dest]
            elif action.dest.startswith("trainer.") or action.dest.endswith(".help"):
                action.help = argparse.SUPPRESS
        last = {self.groups[name]: title for name, title in _TITLES.items()}  # type: ignore[index]
        for group, title in last.items():
            group.title = title
        self._action_groups = [*(g for g in self._action_groups if g not in last), *last]
        return with_examples("train", _EXAMPLES, super().format_help(*formatter))

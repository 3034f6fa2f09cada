"""The folder of a training run: its files, and which of those that lie there are its own."""

import contextlib
from collections.abc import Iterable
from pathlib import Path

from torch_afdm.storage.names import check_own, holds, is_filled
from torch_afdm.training.resume import SafeCheckpointIO, Snapshots

PREDICTOR, RECEIVER = "predictor.safetensors", "receiver.safetensors"
POINTS, PICTURE = "constellation.csv", "constellation.png"
LOGS, CONFIG = "logs", "config.yaml"
_RESULTS = {"designer": [PREDICTOR], "constellation": [POINTS, PICTURE], "demapper": [RECEIVER]}


def check_folder(snapshots: Snapshots, learn: Iterable[str], overwrite: bool) -> list[Path]:
    """Refuse a folder in which the run would replace a user's file, or another run's result.

    Return the files that starting anew would delete. The config is written over instead.
    """
    folder, own = snapshots.state_path.parent, _own_files(snapshots)
    paths = [folder / name for part in learn for name in _RESULTS[part]]
    for path in (*paths, snapshots.state_path, snapshots.weights_path, *_logs(folder)):
        check_own(path, path in own)
    if not (overwrite or snapshots.state_path.exists()) and any(map(is_filled, paths)):
        raise FileExistsError(
            f"{folder} holds the result of a run that cannot be resumed: give another --output, "
            "or --overwrite true"
        )
    return [path for path in own if path.name != CONFIG]


def _own_files(snapshots: Snapshots) -> list[Path]:
    """Return what an earlier run has left in the folder."""
    folder = snapshots.state_path.parent
    tensors = folder / PREDICTOR, folder / RECEIVER, snapshots.state_path, snapshots.weights_path
    files = [path for path in tensors if holds(path, '"format":"torch-afdm ')]
    if _learned_points(snapshots.state_path):  # Their table is plain, and has no mark.
        files += [folder / POINTS, folder / PICTURE]
    if holds(folder / LOGS / CONFIG, "save_every:"):
        files += _logs(folder)
    return [path for path in files if path.is_file()]


def _logs(folder: Path) -> list[Path]:
    return [folder / LOGS / CONFIG, *folder.glob(f"{LOGS}/events.out.tfevents.*")]


def _learned_points(state: Path) -> bool:
    with contextlib.suppress(OSError, ValueError):
        recipe = SafeCheckpointIO().load_checkpoint(state)["recipe"]
        return "constellation" in (recipe.get("model.learn") or ())
    return False

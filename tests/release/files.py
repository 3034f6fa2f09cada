"""Run on a release, in the folder that is to hold them, this stores what each command writes."""

import shutil
from pathlib import Path

import numpy as np

import torch_afdm as ta
from torch_afdm.cli.main import COMMANDS, main

SWEEP = "--snr-db 5 --max-blocks 300"
# By the name of the output. Those that name no designers have the command's default ones.
LINES = {
    "ber": f"ber {SWEEP}",
    "ber-solver": f"ber {SWEEP} --designers conventional solver",
    "ber-named": f"ber {SWEEP} --ibo-db 3 --papr-weight 1 --checkpoint unrolled --designers "
    "solver:3+predictor predictor gps:4 per-slot",
    "cfar": f"cfar {SWEEP}",
    "cfar-solver": f"cfar {SWEEP} --designers conventional solver --acf aperiodic",
    "compare": "compare --blocks 200 --n 32 --ibo-db 3 --oversampling 4 --ber 10 --pd 0",
    "power": "power --blocks 256 --n 32",
}
SECOND = {
    "ber-rivals": f"ber {SWEEP} --designers clip otfs predictor@ofdm gps --papr-weight 0.5 "
    "--receivers mmse ep replay --ibo-db 3 --max-blocks 20",
    "ber-estimated": f"ber {SWEEP} --estimate --max-blocks 20",
    "compare-zone": "compare --blocks 50 --n 32 --lags 1:4 --dopplers 1 --designers solver",
}
THIRD = {
    "ber-offsets": f"ber {SWEEP} --designers predictor@offsets ace --receivers mmse ep "
    "--ibo-db 3 --oversampling 4 --max-blocks 20",
    "ber-coded": f"ber {SWEEP} --designers conventional predictor@offsets --code-rate 3/4 "
    "--code-blocks 2 --max-blocks 20",
    "ber-coded-rotations": f"ber {SWEEP} --designers predictor --code-rate 3/4 --max-blocks 20",
    "ber-learned": f"ber {SWEEP} --designers conventional --max-blocks 20 --n 32 "
    "--constellation shaping/constellation.csv --receivers shaping/receiver.safetensors",
    "cfar-measured": f"cfar {SWEEP} --designers conventional --measured-pfa 0.01 0.05",
    "power-offsets": "power --blocks 256 --n 32 --designers predictor@offsets single-carrier",
}
SHAPING = (
    "train shaping --constellation qpsk --data.coverage.n 32 --data.batch_symbols 512 "
    "--data.validation_batches 2 --trainer.max_steps 4 --model.learn [constellation,demapper]"
)
TRAIN = (
    "train single --data.coverage.n 32 --data.batch_symbols 512 --data.validation_batches 2 "
    "--trainer.max_steps 4 --data.coverage.papr_weight 1 --data.target_blocks 8 "
    '--data.targets targets.safetensors --model.stages [{"imitation":1},{"objective":1}]'
)
DESIGN = "design symbols.npy --max-iter 3 --precision double"
OFFSETS = "--max-offset 0.2"


def run(line):
    assert main(line.split()) == 0


def learn_a_receiver():
    run(f"{SHAPING} -o scratch/shaping")
    Path("shaping").mkdir()
    for name in ("constellation.csv", "receiver.safetensors", "resume.safetensors"):
        shutil.copy(f"scratch/shaping/{name}", "shaping")


def store_offsets():
    Path("offsets").mkdir()
    run(f"{TRAIN} {OFFSETS} --data.targets offsets/targets.safetensors -o scratch/offsets")
    for name in ("predictor", "resume"):
        shutil.copy(f"scratch/offsets/{name}.safetensors", "offsets")
    run(f"{DESIGN} {OFFSETS} -o offsets/design.npz")
    run(f"export {OFFSETS} --n 16 --steps 2 -o offsets/predictor.onnx")


if __name__ == "__main__":
    first, third = "power" not in COMMANDS, "show" in COMMANDS
    if third:
        learn_a_receiver()
    shipped = Path(ta.__file__).parents[1] / "checkpoints" / "unrolled.safetensors"
    for name, line in (LINES | ({} if first else SECOND) | (THIRD if third else {})).items():
        if line.split()[0] in COMMANDS:
            # The first release knew a checkpoint by its path alone.
            run(
                f"{line} -o scratch/{name}".replace(
                    "unrolled", str(shipped) if first else "unrolled"
                )
            )
            shutil.copy(f"scratch/{name}.json", ".")
    run(f"{TRAIN} -o scratch")
    for name in ("predictor", "resume"):
        shutil.copy(f"scratch/{name}.safetensors", ".")
    np.save("symbols.npy", np.exp(0.5j * np.pi * (np.arange(128).reshape(2, 64) ** 3 % 11 + 0.5)))
    run(f"{DESIGN} -o design.npz")
    if third:
        store_offsets()
    shutil.rmtree("scratch")

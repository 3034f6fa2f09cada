"""Processes share work only if they are asked to, and only if it is the same work."""

import json

import pytest

import torch_afdm as ta
from tests.evaluation.test_harnesses import launcher
from torch_afdm.evaluation import measure_ber

pytestmark = pytest.mark.slow

JOB = """
import contextlib, io, json, torch.distributed as dist, torch_afdm as ta
from torch_afdm.cli.main import main
from torch_afdm.evaluation import compare, measure_ber, measure_cfar, measure_links, study

dist.init_process_group("gloo")
rank, afdm, plain, found = dist.get_rank(), ta.AFDM(), {"plain": None}, {}
leave = dist.destroy_process_group
dist.init_process_group = dist.destroy_process_group = lambda *_, **__: None

def ber(ibo_db, snr_db=25, **more):
    sweep = measure_ber(afdm, plain, [snr_db], pa=ta.RappPA(ibo_db), max_blocks=3000, **more)
    return sweep.points[0].events

def scores(seed):
    return compare(ta.Problem(afdm), plain, blocks=9, seed=seed)

def command(line):
    with contextlib.redirect_stderr(io.StringIO()) as said:
        return [main(line.split()), said.getvalue()]

found["unasked"] = ber(20.0 * rank)
if rank == 1:
    measure_cfar(afdm, plain, [5], max_blocks=9, output="cfar.tex")
    measure_links({"it": ta.Link(afdm)}, [5], max_blocks=9, output="links.tex")
    study(scores, seed=[0, 1], output="study.tex")
found["asked"] = ber(0.0, distributed=True)
found["study"] = study(scores, seed=[0, 1, 2], distributed=True).values
works = {
    "amplifier": lambda: ber(20.0 * rank, distributed=True),
    "snr": lambda: ber(0.0, rank, distributed=True),
    "output": lambda: ber(0.0, output=f"own{rank}", distributed=True),
    "function": lambda: measure_cfar(
        afdm, plain, [5], pa=lambda s: s / (1 + rank * s.abs()), distributed=True
    ),
    "values": lambda: study(scores, seed=[0, 1 + rank], distributed=True),
    "closure": lambda: study(lambda seed: scores(seed + rank), seed=[0, 5], distributed=True),
    "unwritable": lambda: ber(0.0, output="job.py/inside", distributed=True),
}
for name, work in works.items():
    try:
        work()
    except (ValueError, OSError) as error:
        found[name] = str(error)
found["ber"] = command(f"ber --designers conventional --ibo-db {rank}")
found["flags"] = command(f"compare --designers conventional --seed 0 1 --blocks {9 + rank}")
found["faulty"] = command("compare --designers faulty.py:Net --blocks 9 --theta-safe 0.1 0.2")
json.dump(found, open(f"found-{rank}.json", "w"))
leave()
"""
FAULTY = """
import torch
class Net(torch.nn.Module):
    def forward(self, x):
        return float("wide")
"""
REFUSALS = {
    "amplifier": "rank 1 has other settings than rank 0 (pa)",
    "snr": "(levels)",
    "output": "(output)",
    "function": "(pa)",
    "values": "(values)",
    "closure": "for seed=5 rank 1 gets other figures",
    "unwritable": "cannot write",
}


def test_two_ranks(python, tmp_path):
    (tmp_path / "job.py").write_text(JOB)
    (tmp_path / "faulty.py").write_text(FAULTY)
    python(*launcher(), "job.py")
    sweeps = (
        measure_ber(ta.AFDM(), {"plain": None}, [25], pa=ta.RappPA(ibo_db), max_blocks=3000)
        for ibo_db in (0.0, 20.0)
    )
    alone = [sweep.points[0].events for sweep in sweeps]
    assert alone[0] > 10 * alone[1]
    assert all((tmp_path / f"{name}.json").exists() for name in ("cfar", "links", "study"))
    for rank in (0, 1):
        found = json.loads((tmp_path / f"found-{rank}.json").read_text())
        assert (found["unasked"], found["asked"]) == (alone[rank], alone[0])
        assert found["study"] == {"seed": [0, 1, 2]}
        for name, cause in REFUSALS.items():
            assert cause in found[name]
        for name, cause in (
            ("ber", "(pa)"),
            ("flags", "(blocks)"),
            ("faulty", 'faulty.py", line 5'),
        ):
            status, said = found[name]
            assert (status, cause in said) == (2, True), said


def test_training_refuses_ranks_with_other_settings(spawn, tmp_path):
    (tmp_path / "job.py").write_text(
        "import os; from torch_afdm.cli.main import main\n"
        "line = 'train single --device cpu --trainer.devices 2 --trainer.max_steps 2'\n"
        "status = main([*line.split(), '--data.coverage.papr_weight', os.environ['RANK']])\n"
        "open(f'status-{os.environ[\"RANK\"]}', 'w').write(str(status))\n"
    )
    _, said = spawn(*launcher(), "job.py").communicate(timeout=600)
    assert said.count("other settings than rank 0 (data.coverage.papr_weight") == 2, said
    assert [(tmp_path / f"status-{rank}").read_text() for rank in (0, 1)] == ["2", "2"]
    assert not [*tmp_path.rglob("*.safetensors")]

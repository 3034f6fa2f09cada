"""Run the tutorials on one thread, each in an empty folder: ``make tutorials``."""

import argparse
import os
import tempfile
import time
from pathlib import Path

import nbclient
import nbformat

from torch_afdm.storage.atomic import replacing

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("notebooks", nargs="+", type=Path)
parser.add_argument("--store", action="store_true", help="Keep what each prints and draws in it.")
args = parser.parse_args()
os.environ["OMP_NUM_THREADS"] = "1"

for path in args.notebooks:
    notebook, begun = nbformat.read(path, as_version=4), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, record_timing=False, coalesce_streams=True)
    print(f"{path} ran in {time.perf_counter() - begun:.0f} s")
    if args.store:
        for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
            # Notices of compiling and of progress depend on the run.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        with replacing(path) as scratch:
            nbformat.write(notebook, scratch)

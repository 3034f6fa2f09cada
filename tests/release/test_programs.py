"""Programs that follow the last release's manual give the results that they gave with it."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.release.programs import offsets, rivals, rotations


@pytest.mark.filterwarnings("ignore:these pilots cannot tell the paths apart")
@pytest.mark.parametrize("program", [rotations, rivals, offsets])
def test_a_program_gives_its_results(program, tmp_path):
    found = program.results(tmp_path)
    for name, parts in json.loads(Path(program.__file__).with_suffix(".json").read_text()).items():
        # Counts and quantiles pass through float32, which another processor may round otherwise.
        slack = 2e-3 if name in ("counts", "scores", "ber", "llr", "powers") else 1e-5
        for got, released in zip(found[name], parts, strict=True):
            np.testing.assert_allclose(got, released, rtol=slack, atol=slack / 10, err_msg=name)

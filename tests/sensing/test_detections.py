"""A detection is a peak of its own, at a false-alarm rate that is known."""

import json

import pytest
import torch

import torch_afdm as ta
from tests.blocks import seeded
from torch_afdm.evaluation import Scene, load_results, measure_cfar
from torch_afdm.sensing.cfar import ca_thresholds, os_thresholds

AFDM = ta.AFDM()


@pytest.mark.parametrize("rcs", [[1, 0], [0, 1]])
@pytest.mark.parametrize(
    "scene",
    [
        {"delays": [10, 10], "dopplers": [0, 1]},
        {"delays": [10, 10], "dopplers": [0.1, 0.3], "blocks": 4},
        {"delays": [10.5, 11.5], "pfa": 1e-4, "acf": "aperiodic"},
        {"delays": [10.4, 11], "dopplers": [0.2, -0.3], "detector": "os"},
    ],
)
def test_one_echo_is_one_target(scene, rcs):
    sweep = measure_cfar(AFDM, {"": None}, [20], scene=Scene(rcs=rcs, **scene), max_blocks=200)
    assert sweep.curve("", "pd_all")[0].rate < 0.03
    assert 0.3 < sweep.curve("", "pd")[0].rate < 0.52


def test_close_targets_that_are_resolved_both_count():
    scene = Scene([10, 10], [1, 1], [0, 1.5], detector="os", pfa=1e-3)
    [both] = measure_cfar(AFDM, {"": None}, [20], scene=scene, max_blocks=200).curve("", "pd_all")
    assert both.rate > 0.7


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("detector", [ta.ca_cfar, ta.os_cfar])
def test_half_precision_keeps_the_rate(detector, dtype):
    noise = 500 * torch.empty(200, 20, 64).exponential_(generator=seeded())
    alarms = detector(noise.to(dtype), 1e-3, (4, 12), (1, 2))
    assert float(alarms.double().mean()) == pytest.approx(1e-3, rel=0.15)


@pytest.mark.parametrize("edge", ["wrap", "truncate"])
def test_the_thresholds_are_those_of_the_detectors(edge):
    cells, window = torch.empty(300, 5, 20).exponential_(generator=seeded()), ((1, 4), (1, 1), edge)
    for detector, levels in ((ta.ca_cfar, ca_thresholds), (ta.os_cfar, os_thresholds)):
        assert torch.equal(detector(cells, 0.02, *window), cells > levels(cells, 0.02, *window))


@pytest.mark.parametrize("detector", ["ca", "os"])
def test_designs_meet_at_one_measured_rate(detector):
    rivals = {"afdm": ta.AFDM(32), "ofdm": ta.AFDM(32, 0, 0)}
    scene = Scene([8, 12], [1, 0.1], [0, 0.75], pfa=1e-3, training=4, detector=detector)
    run = {"scene": scene, "max_blocks": 600, "target_errors": 400}
    nominal = measure_cfar(ta.AFDM(32), rivals, [20], **run)
    afdm, ofdm = (nominal.curve(name, "pfa")[1].rate for name in rivals)
    assert ofdm > 2 * afdm
    sweep = measure_cfar(ta.AFDM(32), rivals, [20], measured_pfa=[2e-2, 3e-3], **run)
    for name in rivals:
        low, high = sweep.curve(name, "pfa")
        assert [low.rate, high.rate] == pytest.approx([3e-3, 2e-2], rel=0.2)
        assert low.events != round(3e-3 * low.trials)  # As it would be on the threshold's draws.
        [strict], [loose] = (sweep.curve(name, "pd_all", target_pfa=v) for v in (3e-3, 2e-2))
        assert strict.rate < loose.rate
    [line, _] = sweep.plot(measure="roc").lines
    assert [*line.get_xdata()] == [point.rate for point in sweep.curve("afdm", "pfa")]
    assert [*line.get_ydata()] == [point.rate for point in sweep.curve("afdm")]


@pytest.mark.slow
def test_a_measured_rate_is_the_nominal_one_in_white_noise_and_resumes(cli):
    """OFDM's matched filter has no sidelobes, and leaves the noise white."""
    line = "cfar --designers ofdm --delays 9 --rcs 1 --max-blocks 4000 --json -o r --snr-db -10"
    nominal = json.loads(cli(f"{line} --pfa 0.01 -o other").out)["points"][1]
    found = json.loads(cli(f"{line} --measured-pfa 0.01").out)["points"][0]
    assert (found["measure"], found["target_pfa"]) == ("pd", 0.01)
    assert found["rate"] == pytest.approx(nominal["rate"], abs=0.03)
    assert "reused 1 of 2" in cli(f"{line} -9 --measured-pfa 0.01").err
    assert len(load_results("r").figure().axes) == 7
    assert "measured_pfa" in cli(f"{line} --measured-pfa 0.02", 2).err.replace("-", "_")
    assert "--max-blocks to 793,651" in cli(f"{line} --measured-pfa 1e-6", 2).err

"""``torch-afdm ber``."""

from torch_afdm.evaluation import Sweep, measure_ber
from ..builders.harness import run_harness
from ..builders.link import build_channel, build_code, build_receiving
from ..builders.sweep import sweep_by
from ..flags.numbers import numbers
from ..flags.options import Options


def run(options: Options) -> None:
    run_harness(options, _measure)


def _measure(options: Options) -> Sweep:
    link = {"channel": build_channel(options), "prefix": options.prefix, **build_receiving(options)}
    ebno_db = options.ebno_db and numbers("ebno_db", options.ebno_db)
    return sweep_by(options, measure_ber, ebno_db=ebno_db, code=build_code(options), **link)

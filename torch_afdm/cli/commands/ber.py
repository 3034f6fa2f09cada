"""``torch-afdm ber``."""

from torch_afdm.evaluation import measure_ber
from ..builders.link import build_channel, build_code, build_receiving
from ..builders.sweep import run_sweep
from ..flags.numbers import numbers
from ..flags.options import Options


def run(options: Options) -> None:
    link = {"channel": build_channel(options), "prefix": options.prefix, **build_receiving(options)}
    ebno_db = options.ebno_db and numbers("ebno_db", options.ebno_db)
    run_sweep(options, measure_ber, ebno_db=ebno_db, code=build_code(options), **link)

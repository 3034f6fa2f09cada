"""``torch-afdm ber``."""

from jsonargparse import Namespace

from torch_afdm.evaluation import measure_ber
from ..builders.link import build_channel, build_code, build_receiving
from ..builders.sweep import run_sweep
from ..flags.numbers import numbers


def run(args: Namespace) -> None:
    link = {"channel": build_channel(args), "prefix": args.prefix, **build_receiving(args)}
    ebno_db = args.ebno_db and numbers("--ebno-db", args.ebno_db)
    run_sweep(args, measure_ber, ebno_db=ebno_db, code=build_code(args), **link)

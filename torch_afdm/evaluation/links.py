"""The harness of bit and block error rates, for any links."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError, SettingTypeError
from torch_afdm.arguments.warning import warn
from torch_afdm.link.code import LDPC, Codec
from torch_afdm.link.link import Link
from torch_afdm.link.sender import Sender
from torch_afdm.numerics.seeds import stream
from torch_afdm.waveform.alphabets import twins
from torch_afdm.waveform.spectral import power
from .results.sweeps import Sweep
from .running.components import batch_shape, bits_per_block
from .running.lineup import Curve, Lineup
from .running.monte_carlo import Experiment, Measure, Task, check_snrs
from .running.transmitters import evaluating

_ESTIMATED_SYMBOLS = 2**16


def measure_links(
    links: Mapping[str, Link] | Lineup,
    snr_db: Sequence[float] | None = None,
    *,
    ebno_db: Sequence[float] | None = None,
    code: LDPC | None = None,
    target_errors: int = 1000,
    max_blocks: int = 50_000,
    seed: int = 0,
    output: str | Path | None = None,
    progress: bool = True,
    distributed: bool = False,
    device: str | torch.device = "cpu",
) -> Sweep:
    """Measure the error rates of any links. Each decides by the sign of its LLRs.

    All draw from the same random numbers. So links with the same n and the same channel see the
    same fading and the same noise, and one that carries fewer bits gets the first of the others'.
    The BER of a link with an estimator comes with that estimate's NMSE.

    Args:
        links: By name. Each has its own transmitter, constellation, frame, amplifier, channel and
            receiver. The points carry its name as their ``designer``.
        snr_db: Nominal power at the amplifier's input over N0, in dB.
        ebno_db: In place of ``snr_db``: the energy per message bit over N0, in dB. That is the mean
            energy which the link's transmitter really gives its amplifier, with the pilots and
            without the prefix. So each link may run at another SNR.
        code: With one, ``"ber"`` counts the decoded message's bits, and ``"bler"`` the codewords
            that have an error. A codeword fills its link's blocks.
        target_errors: A point ends when every link has made this many bit errors, and with a code
            as many block errors. Errors cluster in faded blocks, so it also needs an effective
            sample size, ``(sum e)^2 / sum e^2`` over its blocks, of a tenth of this.
        max_blocks: A point ends after this many blocks in any case. If a link designs trains, they
            are consecutive blocks, and this is rounded down to whole ones.
        seed: Of the bits, the channels and the noise.
        output: Common name of the .json, .csv and .png files, as for :meth:`Result.save`. Points
            that the first holds are not measured again, unless a link acts otherwise by now, which
            is an error. ``{id}`` in it stands for a digest of the settings.
        progress: Show a bar on a terminal, and elsewhere log a line every half minute.
        distributed: Share the work between the processes of ``torch.distributed``, with the same
            result. All must make this call, and it is refused if their settings differ.
        device: Where the links get their bits; it changes no draw. Move their weights there.

    Example:
        >>> import torch_afdm as ta
        >>> links = {name: Link(ta.AFDM(), ta.Constellation(name)) for name in ("bpsk", "qpsk")}
        >>> sweep = measure_links(links, ebno_db=[0.0])
        >>> [(round(point.snr_db, 2), round(point.rate, 2)) for point in sweep.points]
        [(0.0, 0.08), (3.01, 0.08)]
    """
    if (snr_db is None) == (ebno_db is None):
        raise SettingError("give either `snr_db` or `ebno_db`")
    lineup = _as_lineup(links, device)
    coded = _behind_code(lineup, code)
    settings: dict[str, object] = {} if code is None else {"code": _code_settings(code, coded)}
    span = 1 if code is None else int(code.blocks)
    with evaluating(*lineup.links.values()):
        offsets, shifts = None, [0.0] * len(coded)
        if ebno_db is None:
            levels = check_snrs(snr_db)  # type: ignore[arg-type]
        else:
            levels = check_snrs(ebno_db, "ebno_db")
            offsets = _snr_over_ebno_db(lineup, coded, span)
            if len(set(offsets.values())) == 1:  # The points then also serve a sweep over the SNR.
                levels = [level + offsets[lineup.curves[0]] for level in levels]
            else:
                shifts = list(offsets.values())
                settings["axis"] = "ebno_db"
        measures = [Measure("ber", [link.message_bits for link in coded])]
        if code is not None:
            measures.append(Measure("bler", [1] * len(coded)))
        tasks = []
        for level in levels:
            snrs = [check.number("snr_db", level + shift, -200, 200) for shift in shifts]
            trial = functools.partial(_trial, coded, snrs, measures)
            estimation = functools.partial(_estimation, lineup, snrs, max_blocks, seed)
            tasks.append(Task(level, measures, trial, len(measures), estimation=estimation))
        experiment = Experiment(
            "ber",
            lineup,
            settings,
            target_errors,
            max_blocks,
            seed,
            distributed,
            snr_over_ebno_db=offsets,
            span=span,
            multiple=math.lcm(span, lineup.train_blocks or 1) // span,
        )
        return experiment.run(tasks, output, progress)


class _CodedLink:
    """A link behind any code, from messages to their errors."""

    def __init__(self, link: Link, codec: Codec | None, device: torch.device) -> None:
        self.link, self.codec, self.device = link, codec, device
        self.message_bits = bits_per_block(link) if codec is None else codec.message_bits
        constellation = link.constellation
        merged = int((twins(constellation.points).sum(-1) > 1).sum())
        if codec is None and merged:
            warn(
                f"{merged} points of {constellation.name} coincide with others, so without a code "
                "the error rate has a floor"
            )

    def errors(self, bits: Tensor, snr_db: float, generator: torch.Generator) -> Tensor:
        """Send the first of the bits ``[messages, bits]``, and count each message's errors."""
        messages = bits[:, : self.message_bits].to(self.device)
        if self.codec is None:
            decided = self.link(messages, snr_db, generator) > 0
        else:
            decided = self.codec.decode(self.link(self.codec.encode(messages), snr_db, generator))
        return (decided != messages).sum(-1)


def _as_lineup(links: Mapping[str, Link] | Lineup, device: str | torch.device) -> Lineup:
    if isinstance(links, Lineup):
        return links
    if not isinstance(links, Mapping) or not links:
        raise SettingError("`links` must map at least one name to a Link")
    for name, link in links.items():
        if not (isinstance(name, str) and isinstance(link, Link)):
            raise SettingTypeError(
                f"`links` must map names to Links, but {name!r} has a {type(link).__name__}"
            )
    return Lineup.of_links(links, check.device(device))


def _behind_code(lineup: Lineup, code: LDPC | None) -> list[_CodedLink]:
    """Return the links behind the code. Those with blocks of one size share a codec."""

    @functools.cache
    def codec(symbols: int, width: int) -> Codec | None:
        return None if code is None else Codec(code, symbols, width, lineup.device)

    coded = []
    for link in lineup.links.values():
        own = codec(link.sender.frame.count, link.constellation.bits_per_symbol)
        coded.append(_CodedLink(link, own, lineup.device))
    return coded


def _trial(
    links: Sequence[_CodedLink],
    snr_db: Sequence[float],
    measures: Sequence[Measure],
    count: int,
    generator: torch.Generator,
) -> Tensor:
    """Return the failures ``[links, measures, count]`` of so many messages."""
    widest = max(link.message_bits for link in links)
    bits = torch.randint(2, (count, widest), generator=generator)
    rows = zip(links, snr_db, strict=True)
    errors = torch.stack([link.errors(bits, snr, generator.clone_state()) for link, snr in rows])
    failures = {"ber": errors, "bler": errors.sign()}
    return torch.stack([failures[measure.name] for measure in measures], 1)


def _estimation(
    lineup: Lineup, snr_db: Sequence[float], max_blocks: int, seed: int
) -> list[float | None]:
    """Return the NMSE in dB of each link that estimates its channel."""
    errors: list[float | None] = []
    for link, snr in zip(lineup.links.values(), snr_db, strict=True):
        if link.estimator is None:
            errors.append(None)
            continue
        generator, blocks = stream("estimation", seed), max(1, _ESTIMATED_SYMBOLS // link.afdm.n)
        batch = batch_shape(link.sender, min(blocks, max_blocks))
        bits = torch.randint(
            2, (*batch, bits_per_block(link)), generator=stream("estimated bits", seed)
        )
        with torch.random.fork_rng([]):  # A designer that draws at random must not notice this.
            errors.append(float(link.nmse_db(bits.to(lineup.device), snr, generator)))
    return errors


def _code_settings(code: LDPC, links: Sequence[_CodedLink]) -> object:
    """Return the codeword's sizes if all links share them, and else the code's own settings."""
    first, *others = (link.codec.settings for link in links if link.codec)
    if all(settings == first for settings in others):
        return first
    return {"rate": float(code.rate), "blocks": first["blocks"], "iterations": first["iterations"]}


def _snr_over_ebno_db(lineup: Lineup, links: Sequence[_CodedLink], span: int) -> dict[Curve, float]:
    """Return each curve's message bits per unit of the energy that it sends, in dB."""
    excess_db = {
        name: _excess_energy_db(name, sender, lineup.device)
        for name, sender in lineup.senders.items()
    }
    offsets = {}
    for curve, link in zip(lineup.curves, links, strict=True):
        nominal = lineup.senders[curve.designer].frame.energy
        offsets[curve] = (
            10 * math.log10(link.message_bits / span / nominal) - excess_db[curve.designer]
        )
    return offsets


def _excess_energy_db(name: str, sender: Sender, device: torch.device) -> float:
    """Return the energy of a transmitter's blocks over that of their symbols, to 0.001 dB."""
    settings, dtype = sender.chain.block_settings, sender.constellation.points.dtype
    like = torch.empty(*(settings.shape if settings else ()), 0, dtype=dtype, device=device)
    x = sender.trial_blocks(like)
    chain = replace(sender.chain, pa=None)
    with torch.random.fork_rng([]):  # A designer that draws at random gives the same in each run.
        torch.default_generator.manual_seed(0)
        sent = chain.send(x, slots=None if settings is None else settings.slots(settings.shape))
    ratio = float(power(sent.clean).double().sum() / power(x).double().sum())
    if not 0 < ratio < math.inf:
        raise SettingError(f"`ebno_db` has no meaning for {name}, whose energy is {ratio:g}")
    return round(10 * math.log10(ratio), 3)

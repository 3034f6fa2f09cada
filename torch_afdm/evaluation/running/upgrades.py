"""Resuming a sweep that an earlier release began: how to check it, and which points still hold."""

import functools
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import TypeGuard

import torch
from torch import Generator, Tensor, nn

from torch_afdm.amplifiers.memory_polynomial import MemoryPolynomialPA
from torch_afdm.amplifiers.rapp import RappPA
from torch_afdm.arguments.warning import warn
from torch_afdm.design.baselines import GPS, PerSlot
from torch_afdm.design.combined import Bounded
from torch_afdm.design.layer import PerturbedAFDM
from torch_afdm.design.problem import Problem, problem_of
from torch_afdm.link.equalizer import mmse_equalize
from torch_afdm.link.estimator import PilotEstimator
from torch_afdm.link.link import Link
from torch_afdm.link.receivers.ep import EPReceiver
from torch_afdm.link.receivers.informed import InformedReceiver
from torch_afdm.link.receivers.mmse import MMSEReceiver
from torch_afdm.link.receivers.replay import ReplayReceiver
from torch_afdm.link.sender import Sender
from torch_afdm.parts.base import settings_of
from torch_afdm.parts.fingerprints import Fingerprint, changes, probe, without_addresses
from torch_afdm.parts.roles import modules_of
from torch_afdm.predictors.checkpoint import NO_MOVES, load_predictor
from torch_afdm.predictors.unrolled import UnrolledPredictor
from torch_afdm.regions.kinds import perturb
from torch_afdm.sending.chain import Chain, Transmission
from torch_afdm.sending.observer import Observer
from torch_afdm.storage.atomic import replacing
from torch_afdm.waveform.afdm import is_ofdm
from torch_afdm.waveform.frame import check_frame
from torch_afdm.waveform.prefixes import has_cyclic_prefix
from torch_afdm.waveform.subband import Subband
from ..measures.radar import Radar, Scene
from ..results.files import FORMAT_VERSION
from ..results.points import Point
from ..results.sweeps import Sweep
from .components import Component, bits_per_block, probe_blocks, probe_symbols
from .lineup import Lineup
from .transmitters import as_given

_OWN_EQUALIZER = "a receiver with your own equalizer did less than with ours"


def relabelled(content: dict, labels: Iterable[str]) -> dict:
    """Return a sweep's file under today's labels, which note in brackets what is untrained."""
    stored = content["settings"]["designers"]
    new = {label.rpartition(" (")[0]: label for label in labels if label not in stored}
    if content["format_version"] > 3 or not new.keys() & stored.keys():
        return content
    probes = {f"designers.{old}": f"designers.{label}" for old, label in new.items()}
    content["settings"]["designers"] = {new.get(name, name): stored[name] for name in stored}
    content["probes"] = {probes.get(key, key): v for key, v in content["probes"].items()}
    for point in content["points"]:
        point["designer"] = new.get(point["designer"], point["designer"])
    return content


def in_common_terms(
    stored: Sweep, earlier: Fingerprint, now: Fingerprint, lineup: Lineup
) -> tuple[Fingerprint, Fingerprint, str | None]:
    """Return two fingerprints that can be compared, and any fault that spoilt all stored points.

    ``now`` is restated as the file's release would have. What a correction has changed is left out.
    """
    if (version := stored.version) == FORMAT_VERSION:
        return earlier, now, None
    old_probes, probes, settings = dict(earlier.evidence), dict(now.evidence), dict(now.settings)
    # The descriptions of the first version did not cover this setting.
    uncovered = ("leakage_weight",) if version == 1 else ()
    faults = []
    for component in lineup.components:
        key = component.key
        settings[key] = without_addresses(component.description(uncovered))
        if key in old_probes and component.place[0] in ("receivers", "estimator"):
            probes[key] = probe(functools.partial(_on_plain_afdm, component, lineup))
        cause = _fault_of_part(version, component.part) if key in earlier.settings else None
        # If a probe finds the part as it was, the correction did not reach it.
        old, new = (Fingerprint({}, {key: side.get(key)}) for side in (old_probes, probes))
        if cause and (not old_probes.get(key) or changes(old, new)):
            settings[key] = earlier.settings[key]
            old_probes.pop(key, None)
            faults.append(cause)
    if "axis" in settings and any(point.ebno_db is not None for point in stored.points):
        del settings["axis"]
        faults.append("Eb/N0 did not count the energy that each transmitter sends")
    earlier, now = Fingerprint(earlier.settings, old_probes), Fingerprint(settings, probes)
    if changes(earlier, now):
        return earlier, now, None
    of_sweep = _fault_of_radar if stored.kind == "cfar" else _fault_of_links
    with torch.random.fork_rng([]):
        return earlier, now, of_sweep(stored, lineup) or next(iter(faults), None)


def sound_points(stored: Sweep, path: Path, fault: str | None) -> list[Point]:
    """Return the points that no corrected fault touched. If any go, back the file up."""
    version = stored.version
    if wrong := {p.snr_db for p in stored.points if fault or _stopped_early(stored, p)}:
        with replacing(backup := path.with_suffix(f".v{version}.json")) as scratch:
            shutil.copyfile(path, scratch)
        warn(
            f"{path} has {len(wrong)} point(s) of format version {version} that are not reused, "
            f"since {fault or 'they could stop on too few blocks with errors'}. {backup} keeps them"
        )
    return [point for point in stored.points if point.snr_db not in wrong]


def _on_plain_afdm(component: Component, lineup: Lineup, generator: Generator) -> Tensor:
    """Return the response by which versions 2 to 4 knew a receiver or an estimator."""
    common = next(iter(lineup.links.values()))
    afdm = lineup.afdm
    assert afdm is not None
    parts = settings_of(common, "constellation", "pa", "channel", "prefix", "oversampling", "frame")
    parts["estimator" if component.key == "estimator" else "receiver"] = component.part
    link = Link(afdm, **parts)
    shape = max(2, probe_blocks(afdm.n) // 16), bits_per_block(link)
    bits = torch.randint(2, shape, generator=generator)
    return link(bits.to(lineup.device), 12.0, generator).tanh()


def _fault_of_part(version: int, part: object) -> str | None:
    """Return why the stored points may be wrong for a component with this part, if so."""
    for module in modules_of(part):
        if _has_own_equalizer(module):
            return _OWN_EQUALIZER
        if version < 4 and isinstance(module, PilotEstimator):
            return _fault_of_estimator(version)
        if version < 3 and (cause := _fault_of_second_release(module)):
            return cause
        if version < 2 and (cause := _fault_of_first_release(module)):
            return cause
        if version < 4 and _has_moves(module) and _is_default(module):
            return f"the default predictor was another one (`checkpoint` finds it by {NO_MOVES})"
    return None


def _fault_of_second_release(module: nn.Module) -> str | None:
    if isinstance(module, Subband):
        return "the frame's empty subcarriers fell on a rival's samples"
    if isinstance(module, ReplayReceiver):
        return "replay was overconfident at a low SNR"
    if isinstance(module, MemoryPolynomialPA) and module.drift:
        return "the amplifier's fit kept the carrier's drift"
    return None


def _fault_of_first_release(module: nn.Module) -> str | None:
    if isinstance(module, RappPA) and module.nominal_power != 1:
        return "nominal_power did not scale the phase curve"
    if isinstance(module, MemoryPolynomialPA) and module.bandwidth is not None:
        return "the amplifier's fit was neither aligned nor regularised"
    if isinstance(module, Problem) and module.engine.overridden:
        return "a term could be taken for another of its name"
    if isinstance(module, GPS | PerSlot) and problem_of(module) is not None:
        return "the baselines ignored the objective and the pilots"
    if isinstance(module, Bounded) and module.side_information_bits:
        return "a loaded designer lost its side information"
    if isinstance(module, UnrolledPredictor) and _is_default(module):
        return "the default predictor was another one (its checkpoint can still be named)"
    return None


def _fault_of_links(stored: Sweep, lineup: Lineup) -> str | None:
    """Return why all the stored points of a BER sweep are wrong, if they are."""
    version = stored.version
    settings = stored.settings
    senders = lineup.senders.values()
    common = next(iter(lineup.links.values()))
    receivers = list(modules_of(*(link.receiver for link in lineup.links.values())))
    framed = not common.sender.frame.is_all_data
    by_llrs = settings.keys() & {"receivers", "frame", "estimator", "code"}
    if version < 3 and framed and any(is_ofdm(sender.modulator) for sender in senders):
        return "the MMSE receiver made too many errors with OFDM in a frame"
    if version < 3 and any(_has_own_forward(sender, lineup.device) for sender in senders):
        return "the link skipped the layer's forward"
    # The probe of an estimator, at 12 dB, may not show this.
    if (
        version < 4
        and isinstance(common.estimator, PilotEstimator)
        and common.estimator.refinements
    ):
        return _fault_of_estimator(version)
    if version < 4 and by_llrs and any(_is_unsafe(sender, lineup.device) for sender in senders):
        return "beyond the safe angle, the LLRs grew sure of errors as the SNR rose"
    equalizes_again = framed or any(isinstance(module, EPReceiver) for module in receivers)
    if version < 4 and "code" in settings and common.channel is not None and equalizes_again:
        return "in a deep fade, the LLRs grew sure of errors as the SNR rose"
    if any(sender.chain.transmitter.restore_symbols for sender in senders):
        return "the receiver counted the outward moves of constellation extension as noise"
    if any(map(_has_own_equalizer, receivers)):
        return _OWN_EQUALIZER
    if by_llrs and any(sender.chain.block_settings for sender in senders):
        return "blocks with settings of their own shared one set of statistics"
    if any(_hid_its_theta(sender, lineup.device) for sender in senders):
        return "the link did not see the theta that a wrapper or a subclass sent"
    return None


def _fault_of_radar(stored: Sweep, lineup: Lineup) -> str | None:
    """Return why all the stored points of a CFAR sweep are wrong, if they are."""
    version = stored.version
    scene = Scene(**stored.settings["scene"])
    afdm = lineup.afdm
    assert afdm is not None
    if version == 1 and any(scene.dopplers or ()):
        return "moving targets were sought at rest"
    if version < 3 and Radar(scene, afdm.n).adjacent.any():
        return "one peak could count for two targets"
    if version == 1 and scene.acf == "periodic" and not has_cyclic_prefix(afdm):
        return "the matched filter took the prefix to be cyclic"
    if any(_would_move_pilots(sender, lineup.device) for sender in lineup.senders.values()):
        return "the radar let a designer move the pilots"
    return None


def _fault_of_estimator(version: int) -> str:
    fault = "the estimator's refinements were overconfident at a low SNR"
    return fault if version == 3 else f"{fault}, and with pilots that have no guards"


def _stopped_early(stored: Sweep, point: Point) -> bool:
    """Tell whether a stored point may have ended before it had enough blocks with errors.

    The file does not count those, but few of them leave a wide interval.
    """
    if stored.version > 1 or point.blocks >= stored.settings["max_blocks"]:
        return False
    target = stored.settings["target_errors"]
    wide = point.low < point.rate * (1 - 2 / (target / 10) ** 0.5)
    return point.blocks < min(target, 100) or (point.measure == "ber" and wide)


def _has_own_equalizer(module: nn.Module) -> bool:
    linear = isinstance(module, MMSEReceiver | InformedReceiver)
    return linear and module.equalizer is not mmse_equalize


def _has_moves(module: nn.Module) -> TypeGuard[UnrolledPredictor]:
    return isinstance(module, UnrolledPredictor) and bool(module.control_layout.moves)


def _is_default(predictor: UnrolledPredictor) -> bool:
    """Tell whether a predictor has the weights that ``load_predictor`` gives for its problem."""
    try:
        default = load_predictor(predictor.problem, steps=len(predictor.step_weights()[1]))
    except ValueError:
        return False
    pairs = zip(predictor.step_weights(), default.parameters(), strict=True)
    return all(own.cpu().equal(usual) for own, usual in pairs)


def _unframed(sender: Sender, device: torch.device) -> Transmission:
    """Send some of a frame's blocks as if all their subcarriers carried data."""
    x = sender.frame.fill(sender.frame.extract(probe_symbols(sender, Generator(), device)))
    return Chain(sender.chain.transmitter, check_frame(None, sender.frame.n)).send(x)


def _has_own_forward(sender: Sender, device: torch.device) -> bool:
    """Tell whether a transmitter is more than a layer that perturbs and modulates."""
    transmitter = sender.chain.transmitter
    if transmitter.layer is None:
        return False
    wrapped = as_given(transmitter) is not transmitter.layer
    return wrapped or not _unframed(sender, device).only_perturbs()


def _hid_its_theta(sender: Sender, device: torch.device) -> bool:
    """Tell whether a transmitter gets its theta in another way than by one call of our design."""
    transmitter = sender.chain.transmitter
    if (layer := transmitter.layer) is None:
        return False
    observer = Observer([layer], probe_symbols(sender, Generator(), device), None, None)
    observer.watch(transmitter.output)
    if len(observer.calls) != 1 or not isinstance(layer, PerturbedAFDM):
        return True
    kind = type(layer)
    return kind.design is not PerturbedAFDM.design and kind.forward is not PerturbedAFDM.forward


def _is_unsafe(sender: Sender, device: torch.device) -> bool:
    """Tell whether a transmitter rotates near the safe angle or beyond, and does not tell."""
    like = probe_symbols(sender, Generator(), device)
    return (
        not sender.chain.transmitter.side_information_bits
        and sender.statistics(like).spread.is_unsafe
    )


def _would_move_pilots(sender: Sender, device: torch.device) -> bool:
    if sender.frame.is_all_data:
        return False
    sent = _unframed(sender, device)
    moved = perturb(sent.symbols, sent.perturbation) != sent.symbols
    return bool((moved.cpu() & ~sender.frame.data).any())

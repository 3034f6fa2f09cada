"""The public names of ``torch_afdm``."""

from torch_afdm.amplifiers.measures import aclr_db, bussgang_gain, evm_db
from torch_afdm.amplifiers.memory_polynomial import MemoryPolynomialPA
from torch_afdm.amplifiers.predistortion import predistort
from torch_afdm.amplifiers.rapp import RappPA
from torch_afdm.channels.jakes import JakesChannel
from torch_afdm.channels.paths import Paths
from torch_afdm.channels.propagation import apply_channel, awgn, channel_matrix
from torch_afdm.design.baselines import GPS, PartialTransmitSequences, PerSlot, SelectedMapping
from torch_afdm.design.combined import WarmStart
from torch_afdm.design.layer import PerturbedAFDM
from torch_afdm.design.problem import Problem
from torch_afdm.design.solver import NMLSSPG
from torch_afdm.design.terms import Term
from torch_afdm.design.tone_reservation import ToneReservation
from torch_afdm.link.code import LDPC
from torch_afdm.link.equalizer import mmse_equalize
from torch_afdm.link.estimator import PilotEstimator
from torch_afdm.link.link import Link
from torch_afdm.link.receivers.ep import EPReceiver
from torch_afdm.link.receivers.informed import InformedReceiver
from torch_afdm.link.receivers.learned import load_receiver
from torch_afdm.link.receivers.mmse import MMSEReceiver
from torch_afdm.link.receivers.replay import ReplayReceiver
from torch_afdm.link.roles import Channel, Estimator, Receiver
from torch_afdm.link.sender import Sender
from torch_afdm.parts.roles import Amplifier, Designer, Modulator, Transmitter
from torch_afdm.predictors.checkpoint import load_predictor, save_predictor
from torch_afdm.predictors.coverage import Coverage
from torch_afdm.predictors.direct import DirectPredictor
from torch_afdm.predictors.export import export_onnx
from torch_afdm.predictors.tuning import tune_for_limits
from torch_afdm.predictors.unrolled import UnrolledPredictor
from torch_afdm.sensing.cfar import ca_cfar, os_cfar
from torch_afdm.sensing.echoes import draw_targets, echo
from torch_afdm.sensing.estimation import cramer_rao, estimate_targets
from torch_afdm.sensing.filters import matched_filter
from torch_afdm.sensing.maps import ambiguity, map_axes, range_doppler
from torch_afdm.sensing.tapers import map_noise
from torch_afdm.training.targets import solver_targets
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.clipping import ClipAndFilter
from torch_afdm.waveform.companding import MuLawCompanding
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.extension import ActiveConstellationExtension
from torch_afdm.waveform.frame import Frame
from torch_afdm.waveform.metrics import autocorrelation, papr_db, sidelobes
from torch_afdm.waveform.otfs import OTFS
from torch_afdm.waveform.single_carrier import SingleCarrier
from torch_afdm.waveform.spectral import oversample
from torch_afdm.waveform.stream import stream_aclr_db, to_stream
from torch_afdm.waveform.subband import DFTSpreadOFDM

__all__ = [
    "AFDM",
    "GPS",
    "LDPC",
    "NMLSSPG",
    "OTFS",
    "ActiveConstellationExtension",
    "Amplifier",
    "Channel",
    "ClipAndFilter",
    "Constellation",
    "Coverage",
    "DFTSpreadOFDM",
    "Designer",
    "DirectPredictor",
    "EPReceiver",
    "Estimator",
    "Frame",
    "InformedReceiver",
    "JakesChannel",
    "Link",
    "MMSEReceiver",
    "MemoryPolynomialPA",
    "Modulator",
    "MuLawCompanding",
    "PartialTransmitSequences",
    "Paths",
    "PerSlot",
    "PerturbedAFDM",
    "PilotEstimator",
    "Problem",
    "RappPA",
    "Receiver",
    "ReplayReceiver",
    "SelectedMapping",
    "Sender",
    "SingleCarrier",
    "Term",
    "ToneReservation",
    "Transmitter",
    "UnrolledPredictor",
    "WarmStart",
    "aclr_db",
    "ambiguity",
    "apply_channel",
    "autocorrelation",
    "awgn",
    "bussgang_gain",
    "ca_cfar",
    "channel_matrix",
    "cramer_rao",
    "draw_targets",
    "echo",
    "estimate_targets",
    "evm_db",
    "export_onnx",
    "load_predictor",
    "load_receiver",
    "map_axes",
    "map_noise",
    "matched_filter",
    "mmse_equalize",
    "os_cfar",
    "oversample",
    "papr_db",
    "predistort",
    "range_doppler",
    "save_predictor",
    "sidelobes",
    "solver_targets",
    "stream_aclr_db",
    "to_stream",
    "tune_for_limits",
]

"""Writing a predictor as ONNX."""

import contextlib
import copy
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.fx.experimental.proxy_tensor import make_fx

from torch_afdm.arguments.errors import SettingError
from torch_afdm.design.backend import CompiledDesigner
from torch_afdm.design.problem import problem_of, refuse_train
from torch_afdm.numerics.seeds import stream
from torch_afdm.storage.atomic import replacing
from .real_graph import RealGraph

_VERSION = 2
# By how much any output may differ from torch's, beyond what the predictor makes of rounding.
_TOLERANCE = 1e-3


def export_onnx(predictor: nn.Module, path: str | Path) -> None:
    """Write a predictor for its problem, after checking it in ONNX Runtime. Needs the onnx extra.

    The model's input ``iq`` is float32 ``[batch, n, 2]``, with I then Q on the last axis. Its
    output ``theta`` is float32 ``[batch, n]``, in radians; or ``offsets``, shaped as ``iq``. It
    uses only real arithmetic, with DFTs as matrix products, and does not check its input for NaN.

    Args:
        predictor: From :func:`load_predictor`. Its problem may have no setting per block.
        path: The file to write.
    """
    try:
        import onnxruntime
        from onnxscript import optimizer
    except ImportError as error:
        raise ImportError(
            "exporting needs ONNX: pip install 'onnx>=1.17' 'onnxscript>=0.7.2' "
            f"'onnxruntime>=1.20' ({error})"
        ) from None
    if (problem := problem_of(predictor)) is None:
        raise TypeError("predictor must have a problem, as those from load_predictor do")
    refuse_train(problem, "an ONNX export")
    if problem.engine.per_block:
        raise SettingError(
            "the bounds and `papr_weight` must be the same for all blocks, to export"
        )
    model = _FromIQ(copy.deepcopy(predictor)).float().cpu().eval().requires_grad_(False)
    name = problem.engine.region.array_name
    iq = torch.randn(32, problem.n, 2, generator=stream("export")) / 2**0.5
    iq = torch.view_as_real(problem.engine.region.clear(torch.view_as_complex(iq)))
    with _quiet():
        program = _convert(model, problem.n, name)
        optimizer.fold_constants(program.model)
        optimizer.remove_unused_nodes(program.model)
        expected = model(iq)
        jitter = 1 + 1e-6 * torch.randn(iq.shape, generator=stream("export jitter"))
        allowed = _TOLERANCE + 3 * float((model(iq * jitter) - expected).abs().max())
    program.model.metadata_props.update(format_version=str(_VERSION), problem=repr(problem))
    with replacing(path) as scratch:
        program.save(scratch, external_data=False)
        session = onnxruntime.InferenceSession(scratch)
        if isinstance(session.get_inputs()[0].shape[0], int):
            raise ValueError("this predictor cannot be exported: it depends on the batch size")
        for blocks in (1, len(iq)):
            [theta] = session.run(None, {"iq": iq[:blocks].numpy()})
            gap = float((torch.from_numpy(theta) - expected[:blocks]).abs().max())
            if not gap < allowed:
                unit = "radians" if name == "theta" else "in an offset"
                raise ValueError(f"the exported model differs from torch's by {gap:.2g} {unit}")


class _FromIQ(nn.Module):
    def __init__(self, predictor: nn.Module) -> None:
        super().__init__()
        self.predictor = predictor
        for module in predictor.modules():
            if isinstance(module, CompiledDesigner):
                module.backend = "torch"

    def forward(self, iq: Tensor) -> Tensor:
        theta = self.predictor(torch.view_as_complex(iq))
        return torch.view_as_real(theta) if theta.is_complex() else theta


def _convert(model: nn.Module, n: int, output: str) -> torch.onnx.ONNXProgram:
    # The tracer would tie the batch axis to any other axis of the same length.
    iq = torch.ones(251 if n != 251 else 257, n, 2)
    shapes = ({0: "batch"},)
    try:
        # Unlike torch.export, this traces through the autograd inside the distortion term.
        traced = make_fx(
            model,
            torch.export.default_decompositions().materialize(),  # type: ignore[arg-type]
            tracing_mode="symbolic",
            _allow_non_fake_inputs=True,
        )(iq)
        traced.graph.eliminate_dead_code()
        program = torch.onnx.export(
            RealGraph(traced),
            (iq,),
            input_names=["iq"],
            output_names=[output],
            dynamic_shapes=shapes,
            dynamo=True,
            verbose=False,
            optimize=False,  # Its rewriting takes long, and a runtime does the same on loading.
        )
    except RuntimeError as error:
        cause = str(error.__cause__ or error).strip().splitlines()[0]
        raise ValueError(f"this predictor cannot be exported: {cause}") from error
    assert program is not None
    for node in program.model.graph:  # It would carry stack traces, with the paths of this install.
        node.metadata_props.clear()
    return program


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Hide the exporter's notes on its own internals."""
    log = logging.getLogger("torch.onnx")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        log.setLevel(level)

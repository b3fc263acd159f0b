"""A bidirectional LSTM whose whole recurrence is one call, for layers too small for oneDNN to run well."""

import functools
import math
from collections.abc import Callable

import torch
from llvmlite import ir
from torch import Tensor, nn

from model.kernels.compiler import FLOATS, INT, FunctionBuilder, Value
from model.kernels.convolution import Convolution

_LANES = 8
_MOST_SUMS_IN_REGISTERS = 96
# The gates of this many sequences, for every frame, stay in cache between the projection and the recurrence.
_SEQUENCES_AT_ONCE = 4


class BidirectionalLSTM(nn.Module):
    """Stands in for a bidirectional `nn.LSTM` in float32 inference on the CPU, from a zero state."""

    def __init__(self, lstm: nn.LSTM) -> None:
        """Copy the weights of `lstm`, whose hidden size must be a multiple of 8."""
        super().__init__()
        if not lstm.bidirectional or not lstm.bias or lstm.proj_size or lstm.hidden_size % _LANES:
            raise ValueError(f"no kernel for {lstm}")
        self._batch_first = lstm.batch_first
        self._layers = [_Layer(lstm, index) for index in range(lstm.num_layers)]

    def forward(self, sequences: Tensor) -> tuple[Tensor, None]:
        """Return the outputs as `nn.LSTM` does, and None in place of the final state."""
        sequences = sequences.transpose(0, 1) if self._batch_first else sequences
        for layer in self._layers:
            sequences = layer(sequences)
        return sequences.transpose(0, 1) if self._batch_first else sequences, None


class _Layer:
    def __init__(self, lstm: nn.LSTM, index: int) -> None:
        def both_directions(name: str) -> Tensor:
            return torch.stack([getattr(lstm, f"{name}_l{index}{suffix}").detach() for suffix in ("", "_reverse")])

        self._hidden = lstm.hidden_size
        bias = both_directions("bias_ih") + both_directions("bias_hh")
        self._project = Convolution(both_directions("weight_ih").flatten(0, 1), bias.flatten())
        self._weight = both_directions("weight_hh").float().mT.contiguous()
        self._kernel = _compile(self._hidden)

    def __call__(self, sequences: Tensor) -> Tensor:
        """[frames, sequences, inputs] to [frames, sequences, 2 x hidden]."""
        output = self._weight.new_empty(*sequences.shape[:2], 2 * self._hidden)
        for inputs, outputs in zip(*(each.split(_SEQUENCES_AT_ONCE, 1) for each in (sequences, output)), strict=True):
            frames, count, _ = inputs.shape
            hidden, cell = self._weight.new_zeros(2, count, 2, self._hidden)
            self._kernel(
                gates=self._project(inputs),
                weight=self._weight,
                hidden=hidden,
                cell=cell,
                output=outputs,
                output_frame_stride=output.stride(0),
                frames=frames,
                sequences=count,
            )
        return output


@functools.cache
def _compile(size: int) -> Callable[..., None]:
    """`gates` is [frames, sequences, 2, 4 x size]. It arrives holding the inputs' share, and is overwritten."""
    code = FunctionBuilder(
        _LANES,
        **dict.fromkeys(("gates", "weight", "hidden", "cell", "output"), FLOATS),
        **dict.fromkeys(("output_frame_stride", "frames", "sequences"), INT),
    )
    given = code.arguments
    with code.loop(given["frames"]) as step, code.loop(2) as direction:
        backward_frame = code.offset(given["frames"], -1, (step, -1))
        frame = code.ir.select(code.is_below(direction, INT(1)), step, backward_frame)
        frame_gates = code.at(given["gates"], (code.offset((frame, given["sequences"])), 8 * size))
        weight = code.at(given["weight"], (direction, 4 * size * size))
        output = code.at(given["output"], (frame, given["output_frame_stride"]))
        # Three short passes over the sequences. In one long pass, each instruction would wait for the one before.
        with code.loop(given["sequences"]) as sequence:
            state = code.offset((sequence, 2 * size), (direction, size))
            gates = code.at(frame_gates, (state, 4))
            _emit_recurrent_product(code, size, gates, code.at(given["hidden"], state), weight)
        with code.loop(given["sequences"]) as sequence, code.loop(size, _LANES) as unit:
            state = code.offset((sequence, 2 * size), (direction, size))
            _emit_cell_update(code, size, code.at(frame_gates, (state, 4), unit), code.at(given["cell"], state, unit))
        with code.loop(given["sequences"]) as sequence, code.loop(size, _LANES) as unit:
            state = code.offset((sequence, 2 * size), (direction, size))
            output_gate = code.load(code.at(frame_gates, (state, 4), 3 * size, unit))
            hidden = _gated_tanh(code, output_gate, code.load(code.at(given["cell"], state, unit)))
            code.store(hidden, code.at(given["hidden"], state, unit))
            code.store(hidden, code.at(output, state, unit))
    return code.compile()


def _emit_recurrent_product(code: FunctionBuilder, size: int, gates: Value, hidden: Value, weight: Value) -> None:
    """gates += hidden @ weight."""
    width = max(width for width in range(_LANES, _MOST_SUMS_IN_REGISTERS + 1, _LANES) if 4 * size % width == 0)
    columns = range(0, width, _LANES)
    with code.loop(4 * size, width) as first:
        sums = [code.load(code.at(gates, first, column)) for column in columns]
        with code.loop(size, carried=sums) as unit:
            value = code.broadcast(code.ir.load(code.at(hidden, unit)))
            row = code.at(weight, (unit, 4 * size), first)
            for index, column in enumerate(columns):
                sums[index] = code.multiply_add(value, code.load(code.at(row, column)), sums[index])
        for total, column in zip(sums, columns, strict=True):
            code.store(total, code.at(gates, first, column))


def _emit_cell_update(code: FunctionBuilder, size: int, gates: Value, cell: Value) -> None:
    input_gate, forget_gate, candidate = (code.load(code.at(gates, gate * size)) for gate in range(3))
    kept = code.ir.fdiv(code.load(cell), _reciprocal_sigmoid(code, forget_gate))
    code.store(code.ir.fadd(kept, _gated_tanh(code, input_gate, candidate)), cell)


def _gated_tanh(code: FunctionBuilder, gate: Value, x: Value) -> Value:
    """sigmoid(gate) * tanh(x), with one division."""
    inverse = _reciprocal_sigmoid(code, x, slope=2)
    return code.ir.fdiv(
        code.ir.fsub(code.broadcast(2), inverse), code.ir.fmul(inverse, _reciprocal_sigmoid(code, gate))
    )


def _reciprocal_sigmoid(code: FunctionBuilder, x: Value, slope: float = 1) -> Value:
    """1 + exp(-slope * x), to about 2e-7 of itself, and at most 2 ** 60."""
    exponent = code.ir.fmul(x, code.broadcast(-slope / math.log(2)))
    exponent = code.at_most(code.at_least(exponent, code.broadcast(-60)), code.broadcast(60))
    # Adding this rounds to an integer, and leaves it in the low bits with float32's exponent bias added.
    rounder = code.broadcast(1.5 * 2**23 + 127)
    rounded = code.ir.fadd(exponent, rounder)
    fraction = code.ir.fsub(exponent, code.ir.fsub(rounded, rounder))
    bits = ir.VectorType(ir.IntType(32), _LANES)
    power = code.ir.bitcast(code.ir.shl(code.ir.bitcast(rounded, bits), bits([23] * _LANES)), code.vector)
    series, *taylor_terms = (code.broadcast(math.log(2) ** order / math.factorial(order)) for order in range(6, -1, -1))
    for term in taylor_terms:
        series = code.multiply_add(series, fraction, term)
    return code.multiply_add(series, power, code.broadcast(1))

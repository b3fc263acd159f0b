"""Batch segments of different lengths, with the outputs that each would have alone.

On a GPU, one padded batch costs far less than a batch for each length.
"""

import copy
from typing import TypeVar

import torch
from torch import Tensor, nn

_NETWORK = TypeVar("_NETWORK", bound=nn.Module)
# One channel would do. Eight keep the input size a multiple of 8, which tensor cores need.
_PADDING_CHANNELS = 8
_CLOSED_GATE = -100.0


def with_masked_lstms(network: _NETWORK) -> _NETWORK:
    """Return a copy of `network` for inference, in which each LSTM is a `MaskedLSTM`."""
    network = copy.deepcopy(network)
    for parent in list(network.modules()):
        for name, child in parent.named_children():
            if isinstance(child, nn.LSTM):
                parent.add_module(name, MaskedLSTM(child))
    return network


class MaskedLSTM(nn.Module):
    """A bidirectional LSTM whose backward direction starts at each sequence's own end.

    Extra input channels mark the padding and close the input gate there, so the state stays zero. Unlike a packed
    sequence, this needs no sorting on the host.
    """

    def __init__(self, lstm: nn.LSTM) -> None:
        """Copy the weights of `lstm`."""
        super().__init__()
        self.layers = nn.ModuleList(_with_padding_input(lstm, index) for index in range(lstm.num_layers))

    def forward(self, sequences: Tensor, is_valid: Tensor | None = None) -> tuple[Tensor, None]:
        """Return the outputs and None. `is_valid` has the first two axes of `sequences`, and is false on padding."""
        padding = sequences.new_zeros(*sequences.shape[:2], _PADDING_CHANNELS)
        if is_valid is not None:
            padding += ~is_valid[..., None]
        for layer in self.layers:
            sequences, _ = layer(torch.cat([sequences, padding.to(sequences.dtype)], dim=2))
        return sequences, None


def run_lstm(lstm: nn.Module, sequences: Tensor, is_valid: Tensor | None) -> Tensor:
    """Return an LSTM's outputs. With `is_valid`, it must be a `MaskedLSTM`."""
    outputs: Tensor = (lstm(sequences) if is_valid is None else lstm(sequences, is_valid))[0]
    return outputs


def zero_padding_(grid: Tensor, is_valid: Tensor | None) -> Tensor:
    """Zero a [batch, channels, frames, rows] grid in place wherever [batch, frames] `is_valid` is false."""
    return grid if is_valid is None else grid.mul_(is_valid[:, None, :, None])


def _with_padding_input(lstm: nn.LSTM, index: int) -> nn.LSTM:
    state = {
        name.replace(f"_l{index}", "_l0"): value for name, value in lstm.state_dict().items() if f"_l{index}" in name
    }
    for name in ("weight_ih_l0", "weight_ih_l0_reverse"):
        extra = state[name].new_zeros(4 * lstm.hidden_size, _PADDING_CHANNELS)
        extra[: lstm.hidden_size] = _CLOSED_GATE
        state[name] = torch.cat([state[name], extra], dim=1)
    inputs = state["weight_ih_l0"].shape[1]
    layer = nn.LSTM(inputs, lstm.hidden_size, batch_first=lstm.batch_first, bidirectional=True, device="meta")
    layer.load_state_dict(state, assign=True)
    return layer.eval()

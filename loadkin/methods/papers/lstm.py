"""An LSTM of several layers, with dropout between them, that also trains correctly on MPS."""

import torch
from torch import Tensor, nn
from torch.nn.functional import dropout


class StackedBiLstm(nn.LSTM):
    """A stacked bidirectional LSTM whose layers run one at a time on MPS.

    There, PyTorch leaves the dropout out of the gradients (https://github.com/pytorch/pytorch/issues/190056).

    The weights are those of `nn.LSTM`, and load on any device.
    """

    def __init__(self, width: int, layers: int, dropout: float) -> None:
        super().__init__(width, width, layers, batch_first=True, dropout=dropout, bidirectional=True)

    def last_states(self, inputs: Tensor) -> Tensor:
        """Returns, from [windows, hours, width], the top layer's two directions side by side: [windows, 2 * width]."""
        last = self._layer_by_layer(inputs) if inputs.device.type == "mps" else self(inputs)[1][0]
        return torch.cat([last[-2], last[-1]], 1)

    def _layer_by_layer(self, hours: Tensor) -> Tensor:
        start = [hours.new_zeros(2, len(hours), self.hidden_size)] * 2
        for layer in range(self.num_layers):
            weights = tuple(
                parameter for name, parameter in self.named_parameters() if name.split("_")[2] == f"l{layer}"
            )
            hours = dropout(hours, self.dropout, self.training and layer > 0)
            hours, last, _ = torch.lstm(hours, start, weights, True, 1, 0.0, self.training, True, True)
        return last

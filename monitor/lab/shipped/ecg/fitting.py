"""Training the networks of dsp.ecg.nets, with PyTorch."""

from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor, nn

from dsp.blocks import Array
from dsp.ecg import nets
from dsp.ecg.detector import TRACE_HEAD


def flatten(layers: Iterable[nn.Module]) -> Array:
    return np.concatenate([p.detach().numpy().ravel() for layer in layers for p in layer.parameters()])


class AcrossLeads(nn.Module):
    def __init__(self, inputs: int, dropout: float = 0.0) -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(*shape) for shape in nets.layers(inputs))
        self.inputs, self.dropout = inputs, nn.Dropout(dropout)

    def forward(self, rows: Tensor) -> Tensor:
        """Logits from rows of the detector's trace."""
        first, second, joint, last = self.layers
        used = rows[:, 1 : 1 + nets.MAX_LEADS] > 0
        x = rows[:, TRACE_HEAD:].reshape(len(rows), nets.MAX_LEADS, self.inputs)[used].float()
        h = second(self.dropout(first(x).relu()))
        value, weight = h[:, : nets.SECOND].relu(), h[:, nets.SECOND, None].clamp(-15, 15).exp()
        row = used.nonzero()[:, 0]
        sums = torch.zeros(len(rows), nets.SECOND + 1).index_add(0, row, torch.cat([weight * value, weight], 1))
        spread = torch.zeros(len(rows), nets.MAX_LEADS, nets.SECOND).index_put((used,), value)
        pooled = torch.cat([sums[:, :-1] / sums[:, -1:], spread.amax(1)], 1)
        return last(joint(pooled).relu())

    def weights(self) -> Array:
        return flatten(self.layers)


def fit(
    net: nn.Module,
    loss: Callable[[Tensor], Tensor],
    rows: int,
    *,
    steps: int,
    rate: float = 3e-3,
    decay: float = 0.05,
    batch: int = 512,
) -> None:
    """Lower `loss`, which takes the row numbers of a batch. One thread and fixed seeds give the same weights again."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    optimiser = torch.optim.AdamW(net.parameters(), rate, weight_decay=decay, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, total_steps=steps, pct_start=0.1)
    net.train()
    for _ in range(steps):
        optimiser.zero_grad()
        loss(torch.randint(rows, (batch,))).backward()
        optimiser.step()
        schedule.step()
    net.eval()
    torch.set_flush_denormal(False)

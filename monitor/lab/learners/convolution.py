"""Sürücü's 1-D convolutional network. PyTorch trains it; what is learned is plain arrays."""

import copy
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from dsp.blocks import Array
from dsp.errors import InputError
from dsp.model_kinds import convolved
from monitor.lab.learners.networks import Scoring


def require_torch() -> Any:
    try:
        import torch
    except ImportError:
        raise InputError("training a CNN needs PyTorch: pip install 'bedside-monitor[neural]'") from None
    return torch


def arrays_of(network: Any) -> dict[str, Array]:
    nn, arrays = require_torch().nn, dict[str, Any]()
    for k, layer in enumerate(layer for layer in network if isinstance(layer, nn.Conv1d)):
        arrays |= {f"c{k}": layer.weight, f"d{k}": layer.bias}
    for k, layer in enumerate(layer for layer in network if isinstance(layer, nn.Linear)):
        arrays |= {f"w{k}": layer.weight.T, f"b{k}": layer.bias}
    pool = next(layer.kernel_size for layer in network if isinstance(layer, nn.MaxPool1d))
    return {name: np.array(tensor.detach().numpy(), order="C") for name, tensor in arrays.items()} | {
        "pool": np.array(pool)
    }


class ConvolutionalClassifier(Scoring):
    """Linear convolutions along the columns, dropout, max-pooling and a ReLU layer, trained by Adam.

    `channels` has one number for each of the `kernels`, or one for all. It keeps the epoch with the least loss on
    `validation_fraction` of the rows.
    """

    def __init__(
        self,
        kernels: tuple[int, ...] = (5, 3),
        channels: tuple[int, ...] = (16,),
        pool: int = 2,
        dropout: float = 0.1,
        dense: int = 64,
        batch_size: int = 32,
        epochs: int = 100,
        patience: int = 15,
        learning_rate: float = 0.001,
        validation_fraction: float = 0.1,
        random_state: Any = None,
    ) -> None:
        self.kernels, self.channels, self.pool, self.dropout, self.dense = kernels, channels, pool, dropout, dense
        self.batch_size, self.epochs, self.patience, self.learning_rate = batch_size, epochs, patience, learning_rate
        self.validation_fraction, self.random_state = validation_fraction, random_state

    def network(self, length: int, outputs: int) -> Any:
        if len(self.channels) not in (1, len(self.kernels)):
            raise ValueError("channels needs one number, or one for each of the kernels")
        nn, pool = require_torch().nn, min(self.pool, length)
        channels, layers = (1, *(self.channels * len(self.kernels))[: len(self.kernels)]), []
        for k, width in enumerate(self.kernels):
            layers += [nn.ConstantPad1d(((width - 1) // 2, width // 2), 0.0), nn.Conv1d(*channels[k : k + 2], width)]
        layers += [nn.Dropout(self.dropout), nn.MaxPool1d(pool), nn.Flatten()]
        layers += [nn.Linear(length // pool * channels[-1], self.dense), nn.ReLU(), nn.Linear(self.dense, outputs)]
        return nn.Sequential(*layers)

    def _learn(self, x: Array, targets: Array) -> None:
        torch, random = require_torch(), check_random_state(self.random_state)
        inputs, wanted = torch.tensor(x[:, None].astype(np.float32)), torch.tensor((targets > 0).astype(np.float32))
        held, used = np.split(random.permutation(len(x)), [int(self.validation_fraction * len(x))])
        loss = torch.nn.BCEWithLogitsLoss() if targets.shape[1] == 1 else torch.nn.CrossEntropyLoss()
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(random.randint(2**31))
            network = self.network(x.shape[1], targets.shape[1])
            optimiser = torch.optim.Adam(network.parameters(), self.learning_rate, fused=True)
            best, least, stalled = network, np.inf, 0
            for _ in range(self.epochs):
                network.train()
                for rows in np.array_split(random.permutation(used), -(-len(used) // self.batch_size)):
                    optimiser.zero_grad()
                    loss(network(inputs[rows]), wanted[rows]).backward()
                    optimiser.step()
                if len(held):
                    with torch.no_grad():
                        now, stalled = float(loss(network.eval()(inputs[held]), wanted[held])), stalled + 1
                    if now < least:
                        best, least, stalled = copy.deepcopy(network), now, 0
                    if stalled >= self.patience:
                        break
        self.arrays_ = arrays_of(best)

    def _outputs(self, x: Array) -> Array:
        return convolved(self.arrays_, x)

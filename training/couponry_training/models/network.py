"""Weights on encoded features, with or without a hidden layer, as a predictor."""

from dataclasses import dataclass

import numpy as np

from couponry.arrays import Floats, Ints
from couponry_training.graph.builder import Graph
from couponry_training.models.encoding import Encoding
from couponry_training.models.margins import MarginModel


@dataclass(frozen=True, eq=False)
class Network:
    """`z @ direct + tanh(z @ inward + biases) @ outward`, where `z` is the encoded features."""

    encoding: Encoding
    direct: Floats
    inward: Floats
    biases: Floats
    outward: Floats

    @classmethod
    def linear(cls, encoding: Encoding, direct: Floats) -> "Network":
        columns, outputs = direct.shape
        return cls(encoding, direct, np.zeros((columns, 0)), np.zeros(0), np.zeros((0, outputs)))

    @classmethod
    def average(
        cls, encoding: Encoding, columns: Ints, inward: Floats, outward: Floats
    ) -> "Network":
        """Of several networks on some of the columns, given as `neural.Layers` holds them."""
        units = np.concatenate(inward)
        weights = np.zeros((len(encoding), len(units)))
        weights[columns] = units[:, :-1].T
        direct = np.zeros((len(encoding), outward.shape[1]))
        return cls(
            encoding, direct, weights, units[:, -1], np.hstack(list(outward)).T / len(outward)
        )

    def margins(self, features: Floats, prices: Floats) -> Floats:
        used, outputs = self._used, prices.astype(np.intp)
        table = self.encoding[used].apply(features)
        direct, inward, biases, outward = (
            weights.astype(np.float32)
            for weights in (self.direct[used], self.inward[used], self.biases, self.outward)
        )
        margins: Floats = table @ direct + np.tanh(table @ inward + biases) @ outward
        return margins[:, outputs]

    def add_to(self, graph: Graph, features: str, prices: Floats, mixing: Floats) -> str:
        used, outputs = self._used, prices.astype(np.intp)
        if not len(used):
            return graph.total([], np.tanh(self.biases) @ self.outward[:, outputs] @ mixing)
        encoding = self.encoding[used]
        table = encoding.add_to(graph, features)

        def layer(weights: Floats, biases: Floats | float) -> str:
            scaled = weights[used] / encoding.spreads[:, None]
            shifted = graph.constant(biases - encoding.means @ scaled)
            return graph.add("Gemm", table, graph.constant(scaled), shifted)

        direct = layer(self.direct[:, outputs] @ mixing, 0.0)
        if not len(self.biases):
            return direct
        hidden = graph.add("Tanh", layer(self.inward, self.biases))
        return graph.add("Gemm", hidden, graph.constant(self.outward[:, outputs] @ mixing), direct)

    @property
    def _used(self) -> Ints:
        return np.flatnonzero(self.direct.any(axis=1) | self.inward.any(axis=1))


def merged(model: MarginModel) -> MarginModel:
    """The same model with its networks side by side in one, which encodes the features once."""
    networks = {
        key: term.mixing
        for key, term in model.terms.items()
        if isinstance(key, Network) and term.mixing.any()
    }
    if not networks:
        return model
    whole = Network(
        next(iter(networks)).encoding,
        np.sum([each.direct @ mixing for each, mixing in networks.items()], axis=0),
        np.hstack([each.inward for each in networks]),
        np.concatenate([each.biases for each in networks]),
        np.vstack([each.outward @ mixing for each, mixing in networks.items()]),
    )
    others = {key: term for key, term in model.terms.items() if key not in networks}
    return MarginModel(model.offsets, others) + MarginModel.of(whole, np.eye(len(model.offsets)))

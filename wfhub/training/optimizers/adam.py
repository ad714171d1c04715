"""Adam (Kingma and Ba 2015), from Optax."""

from typing import Any

import optax
from jaxtyping import Array

from wfhub.ansatz.model import Weights
from wfhub.training.optimizers.optimizer import Batch, Optimizer, scaled

_ADAM = optax.scale_by_adam()


class Adam(Optimizer):
    def init(self, weights: Weights) -> dict[str, Any]:
        return {part: _ADAM.init(weights[part])._asdict() for part in weights}

    def change(
        self, state: dict[str, Any], weights: Weights, batch: Batch, rates: dict[str, Array]
    ) -> tuple[Weights, dict[str, Any]]:
        gradient = self.gradient(weights, batch)
        directions, following = {}, {}
        for part in weights:
            directions[part], new = _ADAM.update(
                gradient[part], optax.ScaleByAdamState(**state[part])
            )
            following[part] = new._asdict()
        return scaled(directions, rates), following

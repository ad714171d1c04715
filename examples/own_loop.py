"""A training loop of one's own, with Optax: H2 from a base that was made for H6."""

import itertools
from collections.abc import Iterator

import jax
import numpy as np
import optax

import wfhub


def training(psi: wfhub.Wavefunction, optimizer: optax.GradientTransformation) -> Iterator:
    """The wavefunction after each step."""

    @jax.jit
    def update(weights: dict, state: optax.OptState, gradient: dict) -> tuple:
        updates, state = optimizer.update(gradient, state, weights)
        return optax.apply_updates(weights, updates), state

    weights, x = psi.weights, psi.sample(256)
    state = optimizer.init(weights)
    for step in itertools.count():
        x = psi.sample(len(x), seed=step, start=x)
        energies = np.asarray(psi.local_energy(x))
        # Rare local energies near a node would swamp the gradient.
        offsets = energies - np.median(energies)
        reach = 5 * np.abs(offsets).mean()
        clipped = np.clip(offsets, -reach, reach)
        weights, state = update(weights, state, psi.gradient(x, 2 * (clipped - clipped.mean())))
        psi = psi.with_weights(weights)
        yield psi


def main(steps: int = 300) -> float:
    psi = wfhub.load_base("h6-shared").attach("H2")
    optimizer = optax.adam(optax.cosine_decay_schedule(2e-3, steps))
    *_, trained = itertools.islice(training(psi, optimizer), steps)
    energy, error = trained.energy(precision=2e-4)
    print(f"{energy:.5f} +/- {error:.5f} Ha, and exact is -1.17448")
    return energy


if __name__ == "__main__":
    main()

"""A training loop of one's own, with Optax: H2 from a base that was made for H6."""

import itertools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import optax

import wfhub


def training(psi: wfhub.Wavefunction, optimizer: optax.GradientTransformation) -> Iterator[dict]:
    """The weights after each step."""

    @jax.jit
    def update(weights: dict, state: optax.OptState, x: jax.Array, energies: jax.Array) -> tuple:
        # Rare local energies near a node would swamp the gradient.
        offsets = energies - jnp.median(energies)
        reach = 5 * jnp.abs(offsets).mean()
        clipped = jnp.clip(offsets, -reach, reach)

        def surrogate(weights: dict) -> jax.Array:
            return 2 * ((clipped - clipped.mean()) * psi.log_abs(weights, x)).mean()

        updates, state = optimizer.update(jax.grad(surrogate)(weights), state)
        return optax.apply_updates(weights, updates), state

    weights, x = psi.weights, psi.sample(256)
    state = optimizer.init(weights)
    for step in itertools.count():
        x = psi.with_weights(weights).sample(len(x), seed=step, start=x)
        weights, state = update(weights, state, x, psi.local_energy(x, weights))
        yield weights


def main(steps: int = 300) -> float:
    psi = wfhub.load_base("h6-shared").attach("H2")
    optimizer = optax.adam(optax.cosine_decay_schedule(2e-3, steps))
    *_, weights = itertools.islice(training(psi, optimizer), steps)
    energy, error = psi.with_weights(weights).energy(precision=2e-4)
    print(f"{energy:.5f} +/- {error:.5f} Ha, and exact is -1.17448")
    return energy


if __name__ == "__main__":
    main()

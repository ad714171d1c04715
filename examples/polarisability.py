"""The polarisability of H2 along its bond, from the dipole that a finite field induces."""

import math

import jax

import wfhub

FIELD = 0.025  # a.u. At this strength, the hyperpolarisability adds about 1%.


def dipole(field: float, steps: int, samples: int) -> tuple[float, float]:
    def potential(electrons: jax.Array) -> jax.Array:
        return field * electrons[:, 0].sum()  # the bond lies along x

    run = wfhub.finetune(
        "h6-shared-2", "H2:r=1.4", potential=potential, steps=steps, eval_samples=256
    )
    result = wfhub.evaluate(run, eval_samples=samples, seed=0).result
    return result["dipole"][0], result["dipole_error"][0]


def main(steps: int = 256, samples: int = 1_000_000, signs: tuple = (1, -1)) -> float:
    dipoles, errors = zip(*(dipole(sign * FIELD, steps, samples) for sign in signs), strict=True)
    alpha = sum(x * sign for x, sign in zip(dipoles, signs, strict=True)) / (FIELD * len(signs))
    error = math.hypot(*errors) / (FIELD * len(signs))
    print(f"{alpha:.2f} +/- {error:.2f} a.u., and exact is 6.39")
    return alpha


if __name__ == "__main__":
    main()

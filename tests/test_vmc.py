import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import solved, unguided

from wfhub.orbitals.system import cast
from wfhub.runtime.chunks import map_chunks
from wfhub.vmc import sampler
from wfhub.vmc.energy import potential
from wfhub.vmc.observables import dipole
from wfhub.vmc.statistics import ChainMeans

proposals = pytest.mark.parametrize("proposal", ["drift", "diffusion"])


def sampled(log_abs, system, start, rounds, moves, proposal):
    system, key = jax.device_put(cast(system, np.float32)), jax.random.key(0)

    def advance(electrons, key):
        density = unguided(log_abs)
        return sampler.advance(density, system, electrons, 0.45, moves, key, proposal)[0], None

    return np.asarray(jax.lax.scan(advance, np.float32(start), jax.random.split(key, rounds))[0])


@proposals
@pytest.mark.parametrize(("rounds", "moves"), [(1, 300), (150, 1)], ids=["local", "with leaps"])
def test_sampler_finds_hydrogens_mean_radius(rounds, moves, proposal):
    system = solved("H")[2]
    start = sampler.initial_electrons(system, 20_000, np.random.default_rng(0))
    electrons = sampled(
        lambda r: -jnp.linalg.norm(r[:, 0], axis=0), system, start, rounds, moves, proposal
    )
    radii = np.linalg.norm(electrons[:, 0].astype(float), axis=0)
    assert radii.mean() == pytest.approx(1.5, abs=4 * radii.std() / len(radii) ** 0.5)


def test_the_drift_does_not_bias_a_density_that_it_does_not_fit():
    system = solved("Be+++")[2]
    start = sampler.initial_electrons(system, 20_000, np.random.default_rng(0))
    electrons = sampled(lambda r: -((r[:, 0] - 0.3) ** 2).sum(0), system, start, 1, 400, "drift")
    np.testing.assert_allclose(electrons.mean(-1), 0.3, atol=4 * 0.5 / 20_000**0.5)
    np.testing.assert_allclose(electrons.std(-1), 0.5, atol=4 * 0.5 / 40_000**0.5)


@proposals
def test_sampler_crosses_a_stretched_bond(proposal):
    system = solved("H2+:r=30")[2]

    def log_abs(electrons):  # a fifth of the density is on the second nucleus
        distances = jnp.linalg.norm(electrons - system.nuclei.T[:, :, None], axis=0)
        return jnp.log(2 * jnp.exp(-distances[0]) + jnp.exp(-distances[1]))

    start = np.broadcast_to(system.nuclei[0][:, None, None] + 0.5, (3, 1, 4000))
    assert (sampled(log_abs, system, start, 100, 3, proposal)[0] > 0).mean() == pytest.approx(
        0.2, abs=0.025
    )


def test_error_bar_matches_the_scatter_of_correlated_chains():
    rng, chains = np.random.default_rng(0), ChainMeans()
    values = rng.normal(size=(400, 64))  # 400 repeats of an estimate from 64 chains
    for _ in range(100):
        values = 0.95 * values + (1 - 0.95**2) ** 0.5 * rng.normal(size=values.shape)
        chains.add(values)
    assert chains.error.mean() == pytest.approx(chains.mean.std(), rel=0.1)
    assert chains.error.mean() > 4 * chains.std.mean() / chains.samples**0.5


def test_potential_and_dipole_by_hand():
    system = solved("HeH+:r=2")[2]  # He at x = -1, H at x = 1
    electrons = np.array([[[0.0], [3.0]], [[0.0], [0.0]], [[0.0], [0.0]]])
    assert potential(system, electrons)[0] == pytest.approx(1 + 1 / 3 - (2 + 1) - (2 / 4 + 1 / 2))
    np.testing.assert_allclose(dipole(system, electrons)[:, 0], [-2 / 3 - 3, 0, 0], atol=1e-12)


def test_chunks_keep_order_when_they_do_not_divide():
    electrons = np.arange(3 * 2 * 11, dtype="f4").reshape(3, 2, 11)
    np.testing.assert_array_equal(map_chunks(lambda chunk, _: chunk, electrons, 4), electrons)

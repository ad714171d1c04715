"""Metropolis-Hastings sampling of ψ², or of a density that fills its nodes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from wfhub.ansatz.jets import primal
from wfhub.ansatz.model import Electrons, PerWalker
from wfhub.ansatz.pairs import from_nuclei
from wfhub.orbitals.system import System
from wfhub.runtime.fusion import add_up, settle
from wfhub.vmc.guide import Density
from wfhub.vmc.settings import Proposal

_Chains = tuple[Electrons, Density, PerWalker]

START_STEP = 0.15
# An electron's step is proportional to its distance from a nucleus plus _NEAR / Z, up to _FAR.
_NEAR, _FAR = 0.7, 3.0
# A drift carries core electrons back to their nucleus, so that their steps can be longer.
_DRIFT_NEAR, _DRIFT_FAR = 2.0, 2.0
_ACCEPTANCE = {"diffusion": 0.5, "drift": 0.35}
# A leap lands in a normal cloud about a nucleus: as wide as its core, or one of these in bohr.
_LEAP_WIDTHS, _LEAP_CHANCES = (1.0, 2.5, 6.0), np.array([0.2, 0.45, 0.2, 0.15], np.float32)
_TURN_PERIOD = 4


def initial_electrons(
    system: System, walkers: int, rng: np.random.Generator
) -> Float[np.ndarray, "3 n_el walkers"]:
    """Gaussian clouds that leave each atom near neutral, with spins alternating in space."""
    charges, nuclei = np.asarray(system.charges).astype(int), np.asarray(system.nuclei)
    along_molecule = np.argsort(nuclei[:, np.ptp(nuclei, axis=0).argmax()], kind="stable")
    homes = np.repeat(along_molecule, charges[along_molecule])
    homes = np.resize(np.concatenate([homes[::2], homes[1::2]]), system.n_electrons)
    cloud = rng.normal(size=(3, system.n_electrons, walkers))
    return (nuclei[homes].T[:, :, None] + cloud).astype(nuclei.dtype)


def carried_along(
    electrons: Electrons, old: Float[Array, "atoms 3"], new: Float[Array, "atoms 3"]
) -> Float[np.ndarray, "3 n_el walkers"]:
    """Moves each electron with its nearest nucleus."""
    points, shifts = np.asarray(electrons), np.asarray(new - old)
    nearest = np.linalg.norm(points - np.asarray(old)[:, :, None, None], axis=1).argmin(0)
    return (points + shifts.T[:, nearest]).astype(points.dtype)


def advance(
    density: Callable[[Electrons], Density],
    system: System,
    electrons: Electrons,
    step_size: Float[Array, ""],
    moves: Int[Array, ""],
    key: PRNGKeyArray,
    proposal_name: Proposal,
) -> tuple[Electrons, Density, PerWalker]:
    """One long-range move, then `moves` local ones. Also returns the latters' acceptance rate.

    Among several states, a few of the local moves give way to turns.
    """
    local = _drift if proposal_name == "drift" else _diffuse
    has_turns = system.height is not None

    def move(index: Array, state: _Chains) -> _Chains:
        current, here, accepted = state
        kind = jnp.where(has_turns & (index % _TURN_PERIOD == 3), 3, jnp.minimum(index, 2))
        proposal_key, test_key = jax.random.split(jax.random.fold_in(key, index))
        proposal, log_hastings = jax.lax.switch(
            kind,
            [
                lambda: (current, zeros),
                lambda: _leap(system, current, proposal_key),
                lambda: local(system, current, step_size, proposal_key),
                *[lambda: (_turned(current, proposal_key), zeros)] * has_turns,
            ],
        )
        there = density(proposal)
        threshold = jnp.log(jax.random.uniform(test_key, zeros.shape, zeros.dtype))
        accept = threshold < 2 * (there.log_root - here.log_root) + log_hastings
        current, here = optax.tree.where(accept, (proposal, there), (current, here))
        return current, here, accepted + (accept & (kind == 2))

    # Move 0 stays put and always wins. It refreshes ψ, since the weights may have changed,
    # without a second copy of the network to compile.
    zeros = jnp.zeros_like(electrons[0, 0])
    start = electrons, Density(zeros - np.inf, zeros + 1, zeros + 1), zeros
    electrons, reached, accepted = jax.lax.fori_loop(0, moves + 2, move, start)
    return electrons, reached, accepted / (moves - has_turns * ((moves + 2) // _TURN_PERIOD))


def adapted(
    step_size: Float[Array, ""], acceptance: Float[Array, ""], proposal: Proposal
) -> Float[Array, ""]:
    """A step size that brings the acceptance rate nearer to its target."""
    return jnp.clip(step_size * jnp.exp(acceptance - _ACCEPTANCE[proposal]), 0.005, 2.0)


def _distances(
    system: System, points: Float[Array, "3 n walkers"]
) -> Float[Array, "atoms n walkers"]:
    return primal(from_nuclei(points, system.nuclei)[1])


def _smooth_within(system: System, factor: float) -> Float[Array, "atoms 1 1"]:
    lengths = factor / system.charges
    return (lengths if system.cores is None else lengths + system.cores.radii)[:, None, None]


def _diffuse(
    system: System, electrons: Electrons, step_size: Float[Array, ""], key: PRNGKeyArray
) -> tuple[Electrons, PerWalker]:
    """Moves all electrons, each the less the nearer it is to a nucleus."""

    def widths(points: Electrons) -> Float[Array, "n_el walkers"]:
        reach = _distances(system, points) + _smooth_within(system, _NEAR)
        return step_size * jnp.minimum(reach.min(0), _FAR)

    noise, forward = _noise(electrons, key), widths(electrons)
    proposal = electrons + forward * noise
    ratio = forward / widths(proposal)
    return proposal, add_up(3 * jnp.log(ratio) + add_up(noise**2, 0) * (1 - ratio**2) / 2, 0)


def _drift(
    system: System, electrons: Electrons, step_size: Float[Array, ""], key: PRNGKeyArray
) -> tuple[Electrons, PerWalker]:
    """A Langevin move in a rough density of free atoms: the gradient of ψ itself costs more."""

    def widths_and_drifts(points: Electrons) -> tuple[Float[Array, "n_el walkers"], Electrons]:
        offsets, distances = map(primal, from_nuclei(points, system.nuclei))
        reach = distances + _smooth_within(system, _DRIFT_NEAR)
        widths = step_size * jnp.minimum(reach.min(0), _DRIFT_FAR)
        # The floor is for an electron that rounding has put on a nucleus.
        pulls = _decay_rates(system, distances) / jnp.maximum(distances, 1e-12)
        drifts = -widths * add_up(offsets * pulls, 1)
        # Tamed as by Umrigar, Nightingale and Runge (1993), or it would overshoot a nucleus.
        return widths, drifts * 2 / (1 + jnp.sqrt(1 + add_up(drifts**2, 0)))

    noise, (forward, there) = _noise(electrons, key), widths_and_drifts(electrons)
    proposal = settle(electrons + forward * (noise + there))
    backward, back = widths_and_drifts(proposal)
    noise_back = (electrons - proposal) / backward - back
    squares = add_up(noise**2 - noise_back**2, 0)
    return proposal, add_up(3 * jnp.log(forward / backward) + squares / 2, 0)


def _decay_rates(
    system: System, distances: Float[Array, "atoms n_el walkers"]
) -> Float[Array, "atoms n_el walkers"]:
    """Each atom's share of -∇ log √density, with one exponential for 1s and one for the rest."""
    charges = system.charges[:, None, None]
    if system.cores is not None:
        radii = system.cores.radii[:, None, None]
        rates = jnp.where(radii > 0, 0.55 + 0.1 * charges, charges)
        softened = jnp.sqrt(distances**2 + radii**2)
        shares = charges * rates**3 * jnp.exp(-2 * rates * (softened - radii))
        return rates * shares * distances / (softened * add_up(shares, 0) + 1e-30)
    inner, outer = charges, 0.4 + 0.1 * charges
    core = jnp.minimum(charges, 2) * inner**3 * jnp.exp(-2 * inner * distances)
    valence = 0.35 * jnp.maximum(charges - 2, 0) * outer**3 * jnp.exp(-2 * outer * distances)
    return (core * inner + valence * outer) / (add_up(core + valence, 0) + 1e-30)


def _noise(electrons: Electrons, key: PRNGKeyArray) -> Electrons:
    flat = jax.random.normal(key, (electrons.size,), electrons.dtype)
    return settle(flat.reshape(electrons.shape))


def _turned(electrons: Electrons, key: PRNGKeyArray) -> Electrons:
    """Puts the outermost electron in a random direction from the centre, at the same distance.

    Overlaps depend on which lobe an excited electron is in, and other moves seldom change that.
    """
    squares = settle(add_up(electrons**2, 0))
    direction = jax.random.normal(key, electrons[:, :1].shape, electrons.dtype)
    landing = direction * jnp.sqrt(squares / add_up(direction**2, 0))
    return jnp.where(jnp.arange(len(squares))[:, None] == squares.argmax(0), landing, electrons)


def _leap(system: System, electrons: Electrons, key: PRNGKeyArray) -> tuple[Electrons, PerWalker]:
    """Swaps two electrons of opposite spin, or drops one near or far from a nucleus.

    Local moves take long to do either, and across a stretched bond or a node they never do.
    """
    _, n_el, walkers = electrons.shape
    choice_key, noise_key = jax.random.split(key)
    kind, first, second, home, cloud = jax.random.uniform(choice_key, (5, walkers), electrons.dtype)
    core = 1 / system.sharpness
    widths = jnp.stack([core, *(jnp.full_like(core, width) for width in _LEAP_WIDTHS)])

    def pick(uniform: PerWalker, start: int, stop: int) -> Array:
        return jnp.arange(n_el)[:, None] == start + (uniform * (stop - start)).astype(int)

    def position(chosen: Array) -> Float[Array, "3 1 walkers"]:
        return (electrons * chosen).sum(1, keepdims=True)

    def log_density(point: Float[Array, "3 1 walkers"]) -> PerWalker:
        heights = jnp.log(_LEAP_CHANCES[:, None] / widths**3)[:, :, None]
        scaled = _distances(system, point)[:, 0] / widths[:, :, None]
        return jax.nn.logsumexp(heights - scaled**2 / 2, axis=(0, 1))

    jumper = pick(first, 0, n_el)
    atom = (home * len(system.nuclei)).astype(int)
    width = widths[(cloud > np.cumsum(_LEAP_CHANCES)[:-1, None]).sum(0), atom]
    landing = system.nuclei[atom].T[:, None]
    landing += width * jax.random.normal(noise_key, landing.shape, electrons.dtype)
    jumped = jnp.where(jumper, landing, electrons)
    log_hastings = log_density(position(jumper)) - log_density(landing)
    if system.n_up == n_el:
        return jumped, log_hastings

    up, down = pick(first, 0, system.n_up), pick(second, system.n_up, n_el)
    swapped = jnp.where(up, position(down), jnp.where(down, position(up), electrons))
    return jnp.where(kind < 0.5, swapped, jumped), jnp.where(kind < 0.5, 0, log_hastings)

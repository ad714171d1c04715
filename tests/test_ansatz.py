import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import traverse_util
from helpers import (
    FIRST_GENERATION,
    TINY,
    quick_jit,
    random_weights,
    scattered,
    solved,
    with_patterns,
)
from scipy.spatial.transform import Rotation
from scipy.special import logsumexp

from wfhub.ansatz import jets
from wfhub.ansatz.determinants import Expansion, log_determinants, log_signed_sum
from wfhub.ansatz.growth import can_grow, grown
from wfhub.ansatz.jets import Jet
from wfhub.ansatz.model import Ansatz, count_weights, with_fresh_elements
from wfhub.ansatz.pairs import ElectronPairs
from wfhub.ansatz.settings import AnsatzSettings
from wfhub.orbitals.system import cast, placeholder_system
from wfhub.runtime.target import Target, tracing_for
from wfhub.vmc.energy import local_energy

pytestmark = pytest.mark.usefixtures("float64")
presets = pytest.mark.parametrize("preset", ["default", "first", "paper"])
WALKERS = 6
DIRECTIONS = np.concatenate([np.eye(3), -np.eye(3)], axis=1)
amplitude = quick_jit(Ansatz.amplitude, static_argnums=0)


@functools.cache
def model(preset):
    """Two elements, p shells, three electrons up and two down, and several determinants."""
    molecule, kept = "Be 0 0 0; H 0.6 0.8 -0.9", {"determinants": 4, "cutoff": 0}
    if preset == "default":
        system, own = with_patterns(molecule, virtuals=3, **kept), {"predicts_excitations": True}
    else:
        system = solved(molecule, radial="gaussian", **kept)[2]
        own = FIRST_GENERATION if preset == "first" else {"preset": preset}
    ansatz = Ansatz(AnsatzSettings(**own))
    return ansatz, random_weights(ansatz, system), system


def cusp_model(preset):
    """The paper's feature 1 / (r + 0.01) has a slope at zero, so it is switched off."""
    ansatz, weights, system = model(preset)
    flat = jax.tree.map(np.copy, traverse_util.flatten_dict(weights))
    for path, leaf in flat.items():
        if preset == "paper" and "filter" in path[1] and path[2:] == ("layer0", "kernel"):
            leaf[-1] = 0
    return ansatz, traverse_util.unflatten_dict(flat), system


def mean_slope(log_abs, electrons, moved, centre, node=False):
    """d log ⟨|ψ|⟩ / dr as an electron approaches `centre`, averaged over six directions.

    A mean of logarithms would be ruled by a direction that happens to lie along a node.
    """

    def at(radius):
        batch = np.repeat(electrons[..., :1], WALKERS, axis=-1)
        batch[:, moved] = centre[:, None] + radius * DIRECTIONS
        return logsumexp(log_abs(batch)) - node * np.log(radius)

    step = 1e-4 if node else 1e-5  # rounding errors grow near a node
    return (at(2 * step) - at(step)) / step


@presets
def test_forward_laplacian_equals_the_hessians_trace(preset):
    ansatz, weights, system = model(preset)
    electrons = scattered(system, 2)
    electrons[:, 0, 0] = system.nuclei[0] + 0.05  # inside a cusp radius

    def log_abs(points):
        return ansatz.log_abs(weights, system, points.reshape(3, -1, 1))[0]

    def oracle(points):
        def with_gradient(points):
            value, gradient = jax.value_and_grad(log_abs)(points)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(with_gradient, has_aux=True)(points)
        return value, gradient, jnp.trace(hessian)

    fast = quick_jit(lambda r: vars(ansatz.log_jet(weights, system, r)))(electrons)
    fast, oracle = jax.device_get(fast), quick_jit(oracle)
    for k in range(2):
        value, gradient, laplacian = jax.device_get(oracle(electrons[..., k].ravel()))
        assert fast["value"][k] == pytest.approx(value, rel=1e-10)
        np.testing.assert_allclose(fast["jacobian"][..., k].T.ravel(), gradient, rtol=1e-7)
        assert fast["laplacian"][k] == pytest.approx(laplacian, rel=1e-8)


def test_messages_among_many_electrons_have_the_right_derivatives():
    """Beyond 14 electrons, a CPU sums them by matrix products."""
    electrons = np.random.default_rng(0).normal(size=(3, 15, 2))
    rates = np.array([0.5, 1.0])[:, None, None, None]

    def received(points):
        pairs = ElectronPairs(points, 8)
        filters = jets.elementwise(lambda r: jnp.exp(-rates * r), pairs.distance)
        filters *= pairs.same + pairs.opposite
        return pairs.convolve(filters, jets.tanh(pairs.gather(filters)))

    jacobian = quick_jit(lambda points: received(jets.seed(points)).jacobian)(electrons)
    expected = np.einsum("ciwdew->ciedw", quick_jit(jax.jacfwd(received))(electrons))
    np.testing.assert_allclose(jacobian, expected, atol=1e-12)


def test_float32_local_energy_is_close_to_float64():
    ansatz, weights, system = model("default")
    electrons, measure = scattered(system, 35), quick_jit(local_energy, static_argnums=0)
    single = jax.tree.map(np.float32, weights), cast(system, np.float32), np.float32(electrons)
    rough = measure(ansatz, *single)
    assert rough.dtype == np.float32
    assert np.median(np.abs(rough - measure(ansatz, weights, system, electrons))) < 1e-4


@presets
@pytest.mark.parametrize("order", [[2, 1, 0, 3, 4], [0, 1, 2, 4, 3]], ids=["up", "down"])
def test_swapping_like_electrons_flips_the_sign(preset, order):
    electrons = scattered(model(preset)[2], WALKERS)
    before, after = (amplitude(*model(preset), r) for r in (electrons, electrons[:, order]))
    np.testing.assert_array_equal(after.sign, -before.sign)
    np.testing.assert_allclose(after.log_abs, before.log_abs, atol=1e-9)


@presets
def test_nuclear_cusps_are_exact(preset):
    ansatz, weights, system = cusp_model(preset)
    for nucleus, charge in zip(system.nuclei, system.charges, strict=True):
        slope = mean_slope(
            lambda r: amplitude(ansatz, weights, system, r).log_abs,
            scattered(system, 1),
            0,
            nucleus,
        )
        assert slope == pytest.approx(-charge, abs=5e-3)


@pytest.mark.parametrize(
    ("preset", "partner", "cusp"),
    [(preset, *pair) for preset in ("default", "first", "paper") for pair in ((3, 0.5), (1, 0.25))],
)
def test_electron_cusps_are_exact(preset, partner, cusp):
    ansatz, weights, system = cusp_model(preset)
    if preset == "paper":  # the shift has a slope of its own where two electrons meet
        silent = {"offset": {"kernel": np.full((1, 1), -50.0)}}
        weights = weights | {"shift": weights["shift"] | {"log_scale": silent}}
    electrons = scattered(system, 1)
    slope = mean_slope(
        lambda r: amplitude(ansatz, weights, system, r).log_abs,
        electrons,
        0,
        electrons[:, partner, 0],
        node=cusp == 0.25,
    )
    assert slope == pytest.approx(cusp, abs=5e-3)


@pytest.mark.parametrize(("name", "total"), [("H4+", 107_180), ("H6", 108_440)])
def test_paper_preset_has_the_papers_parameter_counts(name, total):
    shapes = Ansatz(AnsatzSettings(preset="paper")).shapes(solved(name, cutoff=0)[2])
    counts = {part: count_weights(weights) for part, weights in shapes.items()}
    assert counts["embedding"] + counts["backflow"] == 83_673
    assert sum(counts.values()) - counts["heads"] == 105_920
    assert sum(counts.values()) == total


@presets
def test_shared_shapes_do_not_depend_on_the_molecule(preset):
    ansatz, _, system = model(preset)
    large, small = (
        jax.tree.map(np.shape, ansatz.shapes(s)) for s in (system, placeholder_system())
    )
    assert large.pop("heads") != small.pop("heads")
    assert large == small


@pytest.mark.parametrize("preset", ["default", "first"])
def test_fresh_heads_change_nothing(preset):
    ansatz, weights, system = model(preset)
    fresh = ansatz.fresh_weights(system, np.random.default_rng(0))
    shared = {part: weights[part] for part in weights if part != "heads"}
    attached = shared | {"heads": jax.tree.map(np.float64, fresh["heads"])}
    electrons = scattered(system, WALKERS)
    np.testing.assert_allclose(
        amplitude(ansatz, attached, system, electrons),
        amplitude(Ansatz(ansatz.settings, heads=False), shared, system, electrons),
    )


def test_fresh_heads_can_learn_to_join_the_spins():
    ansatz, _, system = model("default")
    fresh = jax.tree.map(np.float64, ansatz.fresh_weights(system, np.random.default_rng(0)))
    slopes = quick_jit(jax.grad(lambda w: ansatz.log_abs(w, system, scattered(system, 2)).sum()))
    by_orbital = slopes(fresh)["heads"]["down_mixing"]["kernel"].reshape(-1, 5, 4)
    assert np.abs(by_orbital[:, :3, 0]).max() > 1e-4


def test_fresh_elements_touch_only_their_own_rows():
    weights = model("default")[1]
    renewed = with_fresh_elements(weights, jax.tree.map(np.zeros_like, weights), [4])
    codes, old = (w["embedding"]["nuclei"]["elements"]["kernel"] for w in (renewed, weights))
    assert not codes[3].any()
    np.testing.assert_array_equal(np.delete(codes, 3, 0), np.delete(old, 3, 0))
    np.testing.assert_equal(renewed["backflow"], weights["backflow"])


@pytest.mark.parametrize("size", [1, 2, 7])
def test_determinants_match_numpy(size):
    matrices = np.random.default_rng(0).normal(size=(size, 3, size, 8)).astype("f4")
    matrices[:, 0, 0] *= 1e-20  # a distant electron
    sign, log_abs = quick_jit(log_determinants)(matrices)
    expected = np.linalg.slogdet(matrices.transpose(1, 3, 0, 2).astype("f8"))
    np.testing.assert_array_equal(sign, expected.sign)
    np.testing.assert_allclose(log_abs, expected.logabsdet, atol=1e-3)


@pytest.mark.parametrize("is_cpu", [True, False])
def test_derivatives_of_determinants_match_jacobis_formula_on_each_kind_of_device(is_cpu):
    normal = np.random.default_rng(0).normal
    jet = Jet(*(normal(size=(4, 2, 4, *tangents, 6)) for tangents in [(), (5, 3), ()]))
    with tracing_for(Target(is_cpu, 0)):
        found = quick_jit(lambda x: log_determinants(x)[1])(jet)
    inverse = np.linalg.inv(jet.value.transpose(1, 3, 0, 2))
    quotient = np.einsum("swak,ksbedw->absedw", inverse, jet.jacobian)
    direct = np.einsum("swak,ksaw->sw", inverse, jet.laplacian)
    np.testing.assert_allclose(found.jacobian, np.trace(quotient))
    squares = np.einsum("absedw,basedw->sw", quotient, quotient)
    np.testing.assert_allclose(found.laplacian, direct - squares)


@pytest.mark.parametrize("down", [3, 2])
def test_a_gpu_sums_the_determinants_of_both_spins_as_a_cpu_does(down):
    normal = np.random.default_rng(0).normal

    def jet(*shape):
        return Jet(*(normal(size=(*shape, *tangents, 6)) for tangents in [(), (5, 3), ()]))

    def evaluated(is_cpu):
        with tracing_for(Target(is_cpu, 0)):
            return quick_jit(lambda *x: Expansion(*x, strings).evaluate())(*given)

    given = jet(5), normal(size=(3, 1)), [jet(3, 2, 3), jet(down, 2, down)]
    strings = [np.array([0, 1, 1]), np.array([1, 0, 1])]
    jax.tree.map(np.testing.assert_allclose, evaluated(False), evaluated(True))


def test_one_singular_determinant_does_not_spoil_the_sum():
    matrices = np.stack([np.zeros((2, 2)), 2 * np.eye(2)], axis=1)[..., None].astype("f4")
    value, gradient = quick_jit(
        jax.value_and_grad(lambda m: log_signed_sum(*log_determinants(m))[1][0])
    )(matrices)
    assert value == pytest.approx(np.log(4))
    np.testing.assert_allclose(gradient[:, 1, :, 0], np.eye(2) / 2, atol=1e-6)


def test_order_position_and_orientation_of_atoms_do_not_matter():
    ansatz = Ansatz(AnsatzSettings(predicts_excitations=True), heads=False)
    kept = {"determinants": 1, "virtuals": 4}
    first = with_patterns("Li 0 0 0; H 0.3 0.5 1.4", **kept)
    # The atoms are swapped and far away, and the molecule is turned.
    turn, far = Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix(), np.array([900, 0, -500])
    x, y, z = turn @ [0.3, 0.5, 1.4] + far
    second = with_patterns(f"H {x} {y} {z}; Li 900 0 -500", **kept)
    weights, electrons = random_weights(ansatz, first), scattered(first, WALKERS)
    np.testing.assert_allclose(
        amplitude(ansatz, weights, second, np.tensordot(turn, electrons, 1)).log_abs,
        amplitude(ansatz, weights, first, electrons).log_abs,
        atol=5e-3,
    )


@pytest.mark.parametrize(
    ("rounds", "sizes"),
    [(1, {"width": 7, "pair_width": 5, "message_width": 3, "rounds": 2}), (0, {"rounds": 2})],
)
def test_a_grown_network_computes_the_same_wavefunction(sizes, rounds):
    system = model("default")[2]
    old = AnsatzSettings(**TINY | {"rounds": rounds})
    small, large = (Ansatz(x, heads=False) for x in (old, old.model_copy(update=sizes)))
    weights, electrons = random_weights(small, system), scattered(system, WALKERS)
    more = grown(weights, old, large.settings, np.random.default_rng(0))
    assert jax.tree.map(np.shape, more) == jax.tree.map(np.shape, large.shapes(system))
    expected = amplitude(small, weights, system, electrons).log_abs
    found = amplitude(large, more, system, electrons).log_abs
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5)
    assert can_grow(old, large.settings) and not can_grow(large.settings, old)

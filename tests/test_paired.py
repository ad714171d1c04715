import itertools

import jax
import numpy as np
import pytest
from helpers import TINY, quick_jit, random_weights, scattered, solved

from wfhub.ansatz.determinants import Expansion
from wfhub.ansatz.model import Ansatz
from wfhub.ansatz.settings import AnsatzSettings
from wfhub.results.comparison import Point, pooled
from wfhub.vmc.energy import Local
from wfhub.vmc.paired import Difference, paired_difference


def oscillator(x, width, node):
    """ψ = (x - node) exp(-width x² / 2), in the potential x² / 2."""
    curvature = (width * x) ** 2 - width - 2 * width * x / (x - node)
    return Local(
        (x**2 - curvature) / 2, np.sign(x - node), np.log(abs(x - node)) - width * x**2 / 2
    )


def mean_and_variance(width, node):
    local = oscillator(np.linspace(-9, 9, 20_000), width, node)
    density = np.exp(2 * local.log_abs)
    return np.array(
        [np.average(local.energy, weights=density), np.cov(local.energy, aweights=density)]
    )


@pytest.mark.parametrize("factor", [1, -1e-20], ids=["as it is", "of another sign and norm"])
def test_the_difference_is_right_and_sharp_and_its_bar_is_honest_when_a_node_moves(factor):
    ours, theirs, rng = (1.2, 0.1), (1.22, 0.13), np.random.default_rng(0)
    (energy, variance), found = mean_and_variance(*ours), []
    expected = mean_and_variance(*theirs)[0] - energy
    for _ in range(300):
        x = 1.2 * rng.normal(size=(8, 128))
        own, other = oscillator(x, *ours), oscillator(x, *theirs)
        other = Local(
            other.energy, np.sign(factor) * other.sign, other.log_abs + np.log(abs(factor))
        )
        found.append(paired_difference(np.exp(2 * own.log_abs + (x / 1.2) ** 2 / 2), own, other))
    values, errors = np.transpose(found)
    assert values.mean() == pytest.approx(expected, abs=3 * values.std() / 300**0.5)
    assert errors.mean() == pytest.approx(values.std(), rel=0.15)
    of_two_plain_evaluations = (2 * variance / x.size) ** 0.5
    assert errors.mean() < of_two_plain_evaluations / 10


def test_rounding_on_a_node_does_not_spoil_the_difference():
    x = np.random.default_rng(0).normal(size=(8, 128))
    x[0, 0] = 0.13 + 1e-6
    own, other = oscillator(x, 1.2, 0.1), oscillator(x, 1.22, 0.13)
    importance = np.exp(2 * own.log_abs + x**2 / 2)
    clean = paired_difference(importance, own, other)
    other.energy[0, 0] = 2e9
    assert paired_difference(importance, own, other) == pytest.approx(clean, abs=1e-5)


def test_the_guide_stays_finite_across_a_node_and_far_from_the_atoms():
    @quick_jit
    def with_nearness(matrix):
        exponents, amplitudes = np.zeros((2, 1), "f4"), np.ones((1, 1), "f4")
        return Expansion(exponents, amplitudes, [matrix], [slice(None)]).with_nearness()

    def guided_square(gap, far):
        matrix = np.float32([[1, far], [1, far * (1 + gap)]])
        log_abs, nearness = with_nearness(matrix[:, None, :, None])
        return float(np.exp(2 * (log_abs[0] - np.log(far))) * nearness[0])

    # det² (1 / sin² for each of two columns) is twice the product of their squared lengths.
    for gap, far in itertools.product((1e-3, -1e-2, 0.5), (1, 1e-25)):
        assert guided_square(gap, far) == pytest.approx(4 * (1 + (1 + gap) ** 2), rel=1e-3)


@pytest.mark.parametrize("heads", ["dense", "orbital"])
def test_the_guide_sees_the_same_amplitude(float64, heads):
    ansatz, system = Ansatz(AnsatzSettings(**TINY, heads=heads)), solved("LiH", cutoff=0.05)[2]
    given = random_weights(ansatz, system), system, scattered(system, 5)
    (log_abs, nearness), expected = quick_jit(
        lambda: (ansatz.expansion(*jax.device_put(given)).with_nearness(), ansatz.log_abs(*given))
    )()
    np.testing.assert_allclose(log_abs, expected, rtol=1e-9)
    assert (nearness > 0).all()


def test_points_near_the_yardstick_pool_their_samples():
    points = {
        k: Point(training_samples=0, seconds=0, energy=e, energy_error=1)
        for k, e in enumerate([9.0, 3.0, 0.0])
    }
    found = pooled(points, {0: Difference(4, 0.9), 1: Difference(1, 0), 2: Difference(0, 0)})
    assert found[0] == points[0]
    assert (found[1].energy, found[2].energy) == (2, 1)
    assert found[1].common_error == pytest.approx(0.5**0.5)

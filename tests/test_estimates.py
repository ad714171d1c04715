import numpy as np
import pytest

from wfhub import Molecule
from wfhub.results.exact import with_estimate
from wfhub.results.models import GeometryResult
from wfhub.results.surface import Surface
from wfhub.training.settings import Settings
from wfhub.vmc.energy import Local
from wfhub.vmc.extrapolation import Extrapolation, extrapolated
from wfhub.vmc.projection import Projection

X = np.random.default_rng(0).normal(size=(64, 256))
# Hermite polynomials, normalised, by their level.
STATES = {2: (4 * X**2 - 2) / 8**0.5, 4: (16 * X**4 - 48 * X**2 + 12) / 384**0.5}


def oscillator(level, admixture):
    """Its ground state with some of a higher one, which costs about level · admixture²."""
    factor = 1 + admixture * STATES[level]
    energy = 0.5 + level * admixture * STATES[level] / factor
    return Local(energy, np.sign(factor), np.log(abs(factor)) - X**2 / 2)


def line_through(*states):
    own, *earlier = (oscillator(*x) for x in states)
    return extrapolated(np.exp(2 * own.log_abs + X**2 / 2), own, earlier, [32, 64, 128])


@pytest.mark.parametrize("level", [2, 4])
def test_a_line_ends_at_the_exact_energy_whatever_its_slope(level):
    found = line_through(*((level, x) for x in (1e-3, 3e-3, 2e-3, 1.5e-3)))
    assert found.gap == pytest.approx(level * 1e-6, abs=3 * found.gap_error)
    assert found.gap_error < 0.06 * found.gap


def test_points_off_a_line_widen_the_bar_and_a_rising_energy_gives_no_line():
    bent = line_through((2, 0.01), (4, 0.012), (2, 0.02), (2, 0.02))
    assert bent.gap_error > 0.15 * bent.gap
    assert line_through((2, 0.03), (2, 0.01), (2, 0.015), (2, 0.02)).gap is None
    assert line_through(*[(2, 0.0)] * 4).gap is None


def estimated(molecule, optimizer="gauss-newton", **fields):
    fields = {"energy": 0.0, "energy_error": 1e-4} | fields
    row = GeometryResult.model_construct(molecule=molecule, **fields)
    return with_estimate(row, Settings(optimizer={"name": optimizer}), Molecule.load(molecule))


@pytest.mark.parametrize(
    ("optimizer", "molecule", "scatter", "measured"),
    [
        ("gauss-newton", "HCN", 0.31, 0.0215),
        ("gauss-newton", "water", 0.28, 0.0078),
        ("gauss-newton", "BH", 0.07, 0.0007),
        ("gauss-newton", "H10", 0.06, 0.0026),
        ("kfac", "water", 0.92, 0.0119),
    ],
)
def test_without_a_line_the_guess_is_near_what_was_measured(optimizer, molecule, scatter, measured):
    row = estimated(molecule, optimizer, local_energy_std=scatter)
    assert 0.5 < row.above_exact / measured < 2
    assert row.estimate == pytest.approx(-measured, abs=2 * row.estimate_error)


def test_a_projection_leaves_only_the_nodes_to_the_extrapolation():
    def after(molecule, removed):
        rest = {"correction_error": 0, "time": 4, "time_step": 0.02, "acceptance": 1, "samples": 1}
        return estimated(
            molecule,
            extrapolation=Extrapolation(steps=[], rises=[], ratios=[], gap=0.004, gap_error=0),
            projection=Projection(correction=-removed, settled=True, **rest),
            projected_energy=-removed,
            projected_energy_error=1e-4,
        )

    assert after("H2", 0.001).estimate == -0.001
    assert after("H4", 0.001).estimate == pytest.approx(-0.004, abs=2e-4)
    assert -0.0095 < after("H4", 0.009).estimate < -0.009
    assert after("water", 0.001).estimate > after("H4", 0.001).estimate + 0.001


def test_a_barrier_has_the_difference_of_the_estimates():
    molecules = [Molecule.load(f"H2:r={r}") for r in (1, 2, 3)]
    rows = [
        estimated("H2", energy=energy, local_energy_std=scatter)
        for energy, scatter in ((0, 0.1), (0.1, 0.3), (0, 0.1))
    ]
    barrier = Surface(molecules, rows).barrier
    assert barrier.estimate == rows[1].estimate - rows[0].estimate < barrier.energy
    assert "projected_energy" not in barrier.as_dict()


def test_a_run_estimates_from_its_own_earlier_weights(h2_run):
    result = h2_run.result
    line = result["extrapolation"]
    assert line["steps"] == [64, 128, 256] and line["rises"][0] > line["rises"][2] > 0
    assert result["above_exact"] == pytest.approx(line["gap"])
    assert result["estimate"] == pytest.approx(-1.174476, abs=2 * result["estimate_error"])

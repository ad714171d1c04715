import itertools
import json
import shutil

import numpy as np
import pytest
from helpers import call

import wfhub
from wfhub.errors import InputError
from wfhub.progress import Listener, reporting_to
from wfhub.storage.folder import RunFolder
from wfhub.vmc.diffusion import Paths, extended
from wfhub.vmc.energy import Local
from wfhub.vmc.paired import Difference
from wfhub.vmc.projection import projected

H2 = -1.174476
UNKNOWN = Difference(0.0, 1e3)


def oscillator(width, node=None):
    """ψ = exp(-width r² / 2) in the potential r² / 2, perhaps times (x - node)."""

    def values(points):
        squares, x = (points**2).sum((0, 1)), points[0, 0]
        energy = (3 * width + (1 - width**2) * squares) / 2
        log_abs, gradient = -width * squares / 2, -width * points
        if node is None:
            return Local(energy, np.ones_like(x), log_abs, gradient)
        gradient[0, 0] += 1 / (x - node)
        energy += width * x / (x - node)
        return Local(energy, np.sign(x - node), log_abs + np.log(abs(x - node)), gradient)

    return values


def walked(values, blocks, chains, seed=0):
    rng = np.random.default_rng(seed)
    paths = Paths.starting_at(np.abs(rng.normal(size=(3, 1, chains))), 0.05)
    for count in (20, blocks):
        level = np.median(values(paths.electrons).energy)
        start = Paths.starting_at(paths.electrons, paths.time_step)
        *_, paths = itertools.islice(extended(start, values, level, lambda _: rng), count)
    return paths


def test_a_poor_wavefunction_is_projected_to_exact_with_honest_bars():
    found = [projected(walked(oscillator(1.2), 48, 128, k), UNKNOWN, 4) for k in range(40)]
    values, errors = np.transpose([energy for energy, _ in found])
    corrections, bars = np.transpose([(x.correction, x.correction_error) for _, x in found])
    assert values.mean() == pytest.approx(1.5, abs=3 * values.std() / 40**0.5)
    assert corrections.mean() == pytest.approx(1.5 - 0.75 * (1.2 + 1 / 1.2), rel=0.08)
    assert errors.mean() == pytest.approx(values.std(), rel=0.25)
    assert bars.mean() == pytest.approx(corrections.std(), rel=0.25)


def test_paths_keep_to_their_side_of_a_node_and_find_its_energy():
    paths = walked(oscillator(1.2, node=0), 64, 4000)
    (energy, error), projection = projected(paths, UNKNOWN)
    assert (paths.electrons[0] > 0).all()
    assert energy == pytest.approx(2.5, abs=3 * error)
    assert projection.correction < -10 * error and projection.settled


def test_a_short_time_gives_a_higher_energy_and_says_that_it_has_not_settled():
    paths = walked(oscillator(1.2), 32, 2000)
    short, long = (projected(paths, UNKNOWN, time)[1] for time in (0.8, 3.5))
    assert 0 > short.correction > 0.85 * long.correction
    assert not short.settled and short.time == pytest.approx(1, abs=0.05)


def test_an_evaluation_is_pooled_with_the_paths_own_mean():
    paths, exact = walked(oscillator(1.2), 32, 256), 0.75 * (1.2 + 1 / 1.2)
    (energy, error), projection = projected(paths, Difference(exact, 1e-9), 3.5)
    assert energy == pytest.approx(1.5, abs=3 * error)
    assert error <= projection.correction_error < projected(paths, UNKNOWN, 3.5)[0].error


def test_a_path_that_is_caught_in_a_high_pocket_adds_no_noise():
    paths = walked(oscillator(1.2), 32, 256)
    usual = projected(paths, UNKNOWN, 3.5)[0]
    paths.energies[:, 0] = paths.clipped[:, 0] = 12
    energy, error = projected(paths, Difference(1.525, 1e-9), 3.5)[0]
    assert energy == pytest.approx(1.5, abs=3 * error) and error < 1.1 * usual.error


@pytest.fixture
def copy(h2_run):
    return shutil.copytree(h2_run.path, "run")


def test_a_run_gains_the_projection_until_it_trains_on(copy):
    result = json.loads(call("project", copy, "--precision", 2e-4, "--json").stdout)
    assert result == wfhub.load_run(copy).result
    assert max(result["projected_energy_error"], result["energy_error"]) <= 2e-4
    assert result["projected_energy"] == pytest.approx(H2, abs=3 * result["projected_energy_error"])
    # Without nodes, nothing is left to extrapolate.
    assert result["estimate"] == result["projected_energy"]
    assert result["above_exact"] == pytest.approx(result["energy"] - result["estimate"])
    assert wfhub.evaluate(copy, eval_samples=512).result["estimate"] == result["estimate"]
    assert "Projected" in call("resume", copy, "--eval-samples", 512).stdout
    assert "projected_energy" not in wfhub.resume(copy, steps=501).result
    afresh = wfhub.project(copy, time=1).result["projection"]
    assert afresh["samples"] < result["projection"]["samples"]


def test_an_interrupted_projection_goes_on_exactly(copy):
    class Impatient(Listener):
        def advance(self, done, energy=None):
            if 0.4 < done < 0.6 and self.is_projecting:
                raise KeyboardInterrupt

        def stage(self, description, total=None):
            self.is_projecting = description == "Projecting"

    options = {"time": 1, "samples": 1}
    whole = wfhub.project(shutil.copytree(copy, "whole"), **options).result
    with reporting_to(Impatient()), pytest.raises(KeyboardInterrupt):
        wfhub.project(copy, **options)
    kept = RunFolder(wfhub.load_run(copy).path).read_paths(0, np.array([500, 0]))
    assert 0 < kept.samples < whole["projection"]["samples"]
    assert wfhub.project(copy, **options).result["projection"] == whole["projection"]
    assert wfhub.project(copy, seed=1, **options).result["projection"] != whole["projection"]


@pytest.mark.parametrize(
    "options", [{"time_step": 0}, {"time": -1}, {"samples": 10, "precision": 0.1}, {"seed": -1}]
)
def test_bad_options_are_refused_at_once(options):
    with pytest.raises(InputError, match=next(iter(options))):
        wfhub.project("nowhere", **options)


def test_a_reaction_and_a_scan_give_the_differences():
    options = {"steps": 0, "eval_samples": 512}
    run = wfhub.reaction("H2 -> H2:r=2", base="h6-shared", **options)
    result = wfhub.project(run, time=1).result
    for key in ("estimate", "projected_energy"):
        before, after = (x[key] for x in result["species"])
        assert result[key] == pytest.approx(after - before)
    run = wfhub.scan("h6-shared", "H2:r=1.4:2:0.6", **options)
    rows = wfhub.project(run, time=1).result["results"]
    table = np.genfromtxt(run.path / "scan.csv", delimiter=",", names=True)
    assert table["projected_energy"].tolist() == [x["projected_energy"] for x in rows]

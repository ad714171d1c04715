"""Molecules with several broken bonds keep their whole expansion."""

import sys

import jax
import numpy as np
import pytest
from helpers import FIRST_GENERATION, TINY, bare_psi, planned, quick_jit, resolved, scattered

from wfhub import Molecule
from wfhub.ansatz.model import Ansatz
from wfhub.calculation.baselines import solve_all
from wfhub.calculation.preparation import prepared
from wfhub.orbitals.system import from_arrays, to_arrays
from wfhub.progress import Listener
from wfhub.schema import merged
from wfhub.storage.folder import Start
from wfhub.training.settings import Settings
from wfhub.vmc.observables import spin_squared
from wfhub.workflows.scan import scan

BOUND, BROKEN = "N2:r=2.07", "N2:r=5"


@pytest.fixture
def notes(monkeypatch):
    heard = []
    monkeypatch.setattr(Listener, "note", lambda _, text: heard.append(text))
    return heard


def systems_of(*names, **asked):
    settings = resolved(**merged({"orbitals.basis": "STO-3G"}, asked))
    molecules = [Molecule.load(name) for name in names]
    return [baseline.system for baseline in solve_all(molecules, settings, None, False)]


def test_a_broken_triple_bond_starts_as_a_singlet(float64):
    """Its 20 leading determinants alone are a mixture of spins."""
    [system] = systems_of(BROKEN)
    measure = quick_jit(lambda r: spin_squared(lambda r: bare_psi(system, r), system.n_up, r))
    assert np.median(np.abs(measure(scattered(system, 20)))) < 0.05


def test_a_whole_curve_is_treated_alike_and_other_molecules_are_not():
    bound, other, broken = systems_of(BOUND, "CO", BROKEN)
    assert (bound.whole, other.whole, broken.whole) == (True, False, True)
    assert jax.tree.map(np.shape, bound) == jax.tree.map(np.shape, broken)
    assert len(other.amplitudes) < 20 < len(broken.amplitudes)


@pytest.mark.parametrize(
    ("name", "asked"),
    [
        (BOUND, {}),
        ("H6:a=5,x=5", {}),
        (BROKEN, {"orbitals.determinants": 8}),
        (BROKEN, {"orbitals.cutoff": 0.5}),
        (BROKEN, {"ansatz": FIRST_GENERATION}),
        (BROKEN, {"ansatz.preset": "paper"}),
    ],
)
def test_others_keep_their_leading_determinants(name, asked):
    [system] = systems_of(name, **asked)
    assert not system.whole
    assert len(system.amplitudes) <= asked.get("orbitals.determinants", 20)


@pytest.mark.parametrize("name", [BOUND, BROKEN])
def test_storage_keeps_the_treatment(name):
    [system] = systems_of(name)
    assert from_arrays(to_arrays(system)).whole is system.whole


def test_fresh_heads_start_every_term_at_its_amplitude_on_common_orbitals():
    [system] = systems_of(BROKEN)
    ansatz = Ansatz(Settings.parse({"ansatz": TINY}, "Settings").ansatz)
    weights = ansatz.fresh_weights(system, np.random.default_rng(0))
    expansion = quick_jit(ansatz.module.apply)({"params": weights}, system, scattered(system, 1))
    assert np.abs(system.amplitudes).min() < 0.3
    np.testing.assert_allclose(expansion.amplitudes[:, 0], system.amplitudes, rtol=1e-6)
    assert [x.shape[:2] for x in expansion.matrices] == [
        strings.shape[::-1] for strings in (system.up_strings, system.down_strings)
    ]


@pytest.mark.parametrize(
    ("names", "options", "expected"),
    [
        ((BOUND, BROKEN), {}, ("all", 3000, 1024)),
        ((BOUND, BROKEN), {"steps": 50}, ("all", 50, 1024)),
        ((BOUND, BOUND), {}, ("95", 1000, 0)),
    ],
)
def test_a_scan_that_breaks_bonds_shares_all_weights(monkeypatch, notes, names, options, expected):
    def settled(complete, plan, *_):
        return prepared(plan.manifest, plan.start, True)[0].settings

    monkeypatch.setattr(sys.modules["wfhub.workflows.scan"], "launch", settled)
    settings = scan(molecule=names, settings={"orbitals.basis": "STO-3G"}, **options)
    assert (settings.sharing, settings.steps, settings.optimizer.history) == expected
    assert any("all weights are shared" in x for x in notes) == (BROKEN in names)


@pytest.mark.parametrize(("name", "limit"), [(BOUND, 0.002), (BROKEN, 0.03)])
def test_a_whole_expansion_predicts_nothing_and_so_takes_longer_steps(notes, name, limit):
    manifest = planned("finetune", "universal-3", name, {"orbitals.basis": "STO-3G"})
    settings = prepared(manifest, Start(), False)[0].settings
    assert (settings.optimizer.pretrained_norm_limit, settings.sharing) == (limit, "95")
    assert not any("all weights are shared" in x for x in notes)

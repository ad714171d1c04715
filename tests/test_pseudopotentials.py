import csv
import functools
import json
from dataclasses import replace
from pathlib import Path

import ase.io
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase import Atoms
from helpers import (
    TINY,
    call,
    planned,
    quick_jit,
    random_weights,
    scattered,
    stored,
    unguided,
)
from pyscf import gto, scf

import wfhub
from wfhub import InputError, Molecule
from wfhub.ansatz import baseline, jets
from wfhub.ansatz.determinants import Expansion
from wfhub.ansatz.features import describe
from wfhub.ansatz.model import Amplitude, Ansatz
from wfhub.ansatz.pairs import from_nuclei
from wfhub.ansatz.settings import AnsatzSettings
from wfhub.molecules.molecule import with_ecp
from wfhub.molecules.references import reference_for
from wfhub.orbitals.casscf import solve
from wfhub.orbitals.problem import pose
from wfhub.orbitals.settings import OrbitalSettings
from wfhub.orbitals.system import build_system, cast, from_arrays, to_arrays
from wfhub.runtime.compilation import compiler_options
from wfhub.training.optimizers.responses import energies_and_rows
from wfhub.vmc import energy, pseudopotential, sampler
from wfhub.vmc.forces import force_terms
from wfhub.vmc.observables import dipole
from wfhub.vmc.statistics import ChainMeans

SMALL = {"ansatz": TINY, "walkers": 64}
SHARP = {"eval_samples": 20_000}  # for bars of 1 mHa, well within the bounds on energies


@functools.cache
def hartree_fock(name, basis=None):
    molecule = with_ecp(Molecule.load(name), True)
    unpaired = molecule.spin or 2
    space = {"active_electrons": unpaired, "active_orbitals": molecule.spin or 1}
    settings = OrbitalSettings(basis=basis, **space)
    problem = pose(molecule, settings)
    solution = solve(problem)
    return problem.mol, solution, build_system(problem, solution, settings)


def determinant(system, electrons):
    atomic = baseline.atomic_orbitals(system, *from_nuclei(electrons, system.nuclei))
    orbitals = jets.matmul(system.orbitals, jets.merge_leading(atomic))
    spins = baseline.spin_blocks(system)
    matrices = [jets.widen(orbitals)[:, spin.electrons][spin.strings.T] for spin in spins]
    strings = [spin.string_of for spin in spins]
    return Amplitude(*Expansion(electrons[0] * 0, jnp.ones((1, 1)), matrices, strings).evaluate())


@pytest.mark.parametrize(
    ("atom", "basis"), [("C", None), ("Si", "ccecp-cc-pvdz")], ids=["s only", "s and p"]
)
def test_a_bare_determinant_has_its_hartree_fock_energy(atom, basis):
    mol, solution, system = hartree_fock(atom, basis)
    system = cast(system, np.float32)

    @functools.partial(jax.jit, compiler_options=compiler_options())
    def measured(system, electrons, moves, key):
        density = unguided(lambda r: determinant(system, r).log_abs)
        electrons = sampler.advance(density, system, electrons, 0.4, moves, key, "drift")[0]
        sign, log_abs = determinant(system, jets.seed(electrons))
        whole = energy.energy_from_jet(sign, log_abs, determinant, system, electrons)
        coulomb = energy.potential(replace(system, cores=None), electrons)
        return electrons, jnp.stack([whole, whole - energy.kinetic(log_abs) - coulomb])

    electrons, chains = sampler.initial_electrons(system, 2000, np.random.default_rng(0)), None
    for step in range(250):
        electrons, values = measured(system, electrons, 8 if step else 300, jax.random.key(step))
        chains = chains or ChainMeans()
        chains.add(values)

    occupied = solution.orbitals[:, np.append(solution.up[0], solution.down[0])]
    of_potential = np.trace(occupied.T @ mol.intor("ECPscalar") @ occupied)
    assert solution.energy == pytest.approx(scf.RHF(mol).run().e_tot, abs=1e-6)
    assert (chains.error < [0.002, 0.004]).all()
    assert (np.abs(chains.mean - [solution.energy, of_potential]) < 3.5 * chains.error).all()


def test_picking_has_no_bias_and_never_misses_a_large_pair(float64):
    sizes = np.array([0.02, 9.0, 0.3, 0.0, 0.1, 4.0, 1e-4, 0.2])
    starts = (np.arange(200_000) + 0.5) / 200_000
    picks, weights = quick_jit(pseudopotential._picked, static_argnums=1)(
        np.repeat(sizes[:, None], len(starts), 1), 3, starts
    )
    counts = np.einsum("spw,sw->pw", picks, weights)
    np.testing.assert_allclose(counts.mean(1), sizes > 0, rtol=0.04)
    np.testing.assert_array_equal(counts[[1, 5]], 1)
    np.testing.assert_allclose(sizes @ counts, sizes.sum())


def test_rows_and_forces_hold_the_nonlocal_terms_derivative(float64, monkeypatch):
    system, ansatz = hartree_fock("Al 0 0 0; H 0 0 1.65")[2], Ansatz(AnsatzSettings(**TINY))
    weights, electrons = random_weights(ansatz, system), scattered(system, 3, seed=2)
    # A finite difference must not draw anew.
    quadrature = quick_jit(pseudopotential.drawn)(system, electrons)
    monkeypatch.setattr(energy, "drawn", lambda *_: quadrature)
    rng, step = np.random.default_rng(1), 1e-6
    change = jax.tree.map(lambda x: rng.normal(size=x.shape), weights)

    @quick_jit
    def values(along_weights, shift):
        nudged = jax.tree.map(lambda x, y: x + along_weights * y, weights, change)
        closeness = jnp.linalg.norm(electrons - system.nuclei[:, :, None, None], axis=1) ** -4
        points = electrons + np.eye(3)[2, :, None, None] * shift * closeness[0] / closeness.sum(0)
        moved = replace(system, nuclei=system.nuclei + shift * np.outer([1, 0], [0, 0, 1]))
        energies = energy.energy_of_chunk(ansatz, nudged, moved, points)
        return jnp.stack([ansatz.log_abs(nudged, moved, points) + 0.3 * energies, energies])

    respond = quick_jit(functools.partial(energies_and_rows, ansatz))
    rows = respond(weights, system, electrons, 0.3, np.nan)[1].layers
    terms = jax.tree.map(
        lambda row, layer: np.tensordot(row, np.vstack([layer[k] for k in sorted(layer)[::-1]])),
        rows,
        change,
    )
    expected = (values(step, 0.0) - values(-step, 0.0))[0] / (2 * step)
    np.testing.assert_allclose(sum(jax.tree.leaves(terms)), expected, rtol=1e-5)

    forces = quick_jit(functools.partial(force_terms, "warp", ansatz))(weights, system, electrons)
    expected = (values(0.0, -step) - values(0.0, step))[1] / (2 * step)
    # Forces are tapered within 0.02 bohr of a node.
    drift = quick_jit(jax.grad(lambda r: ansatz.log_abs(weights, system, r).sum()))(electrons)
    x = np.minimum(1, 1 / (0.02 * np.linalg.norm(drift, axis=(0, 1))))
    expected *= 9 * x**2 - 15 * x**4 + 7 * x**6
    np.testing.assert_allclose(forces.direct[0, 2], expected, rtol=1e-5)


def test_features_are_no_sharper_at_a_core_than_at_a_proton():
    system = cast(hartree_fock("Al 0 0 0; H 0 0 1.65")[2], np.float32)
    radii = np.linspace(0.01, 1, 100, dtype=np.float32)

    @quick_jit
    def curvature(atom):
        points = system.nuclei[atom][:, None, None] + np.eye(3, 1)[..., None] * radii
        electrons = points + np.eye(3, 1, -1)[..., None] * np.arange(4)[:, None]
        bumps = describe(system, jets.seed(electrons), AnsatzSettings()).nuclear
        return jnp.abs(bumps.laplacian[:, atom, 0]).max()

    system = jax.tree.map(jnp.asarray, system)
    assert 0 < curvature(0) < curvature(1)


def test_a_system_with_cores_is_stored_whole():
    system = hartree_fock("C")[2]
    again = from_arrays(to_arrays(system))
    assert jax.tree.structure(again) == jax.tree.structure(system)
    np.testing.assert_equal(jax.tree.leaves(again), jax.tree.leaves(system))


def test_a_dipole_does_not_depend_on_whether_cores_are_counted():
    system = hartree_fock("Al 0 0 0; H 0 0 1.65")[2]
    valence = scattered(system, 1)[:, :3]  # a cation, whose dipole depends on the origin
    whole = np.concatenate([valence, np.tile(system.nuclei[0][:, None, None], (10, 1))], 1)
    bare = replace(system, cores=None, charges=system.numbers)
    np.testing.assert_allclose(dipole(system, valence), dipole(bare, whole))


def test_a_molecule_counts_the_electrons_that_are_calculated():
    mol = gto.M(atom="Cl 0 0 0; H 0 0 1.27", basis="ccecp-cc-pvdz", ecp="ccecp")
    molecule = Molecule.from_pyscf(mol)
    assert (molecule.symbols, molecule.ecp, molecule.n_electrons) == (("Cl", "H"), True, 8)
    assert molecule.nuclear_repulsion == pytest.approx(mol.energy_nuc())
    assert Molecule.load(molecule, charge=1).n_electrons == 7
    assert Molecule(["Si"], [[0, 0, 0]], ecp=True).spin == 2


@pytest.mark.parametrize(
    ("ecp", "message"),
    [("bfd", "Remove 'bfd'"), ({"Cl": "lanl2dz"}, "'lanl2dz'"), ({"Cl": "ccecp"}, "F has all")],
)
def test_other_potentials_are_refused_by_name(ecp, message):
    with pytest.raises(InputError, match=message):
        Molecule.from_pyscf(gto.M(atom="Cl 0 0 0; F 0 0 1.6", basis="ccecp-cc-pvdz", ecp=ecp))


def test_references_match_the_core_treatment():
    def energy(name, ecp):
        found = reference_for(with_ecp(Molecule.load(name), ecp))
        return found and round(found.energy)

    assert [energy("water", True), energy("water", False)] == [-17, -76]
    assert [energy("LiH", True), energy("Si", False), energy("H2", True)] == [None, None, -1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train", "--molecule", "HCl", "--no-ecp"], "beyond Ne need --ecp"),
        (["train", "--molecule", "K"], "H to Ar"),
        (["train", "--molecule", "benzene"], "With --ecp, only 30 count"),
        (["train", "--molecule", "Li+", "--ecp"], "no electrons outside the cores"),
        (["train", "--molecule", "Cl", "--set", "orbitals.basis=cc-pvdz"], "not made for ccECP"),
        (["train", "--molecule", "Cl", "--forces", "--set", "force_estimator=zvzb"], "use warp"),
        (["train", "--molecule", "C", "--set", "ecp=perhaps"], "ecp: "),
        (["finetune", "--base", "universal", "--molecule", "C", "--ecp"], "Leave out --base"),
        (["finetune", "--base", "h6-shared", "--molecule", "Si"], "not for Si"),
    ],
)
def test_what_does_not_fit_is_refused_before_any_work(arguments, message):
    done = call(*arguments)
    assert (done.exit_code, message in done.stderr) == (2, True), done.stderr
    assert not Path("runs").exists()


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ecp")
    recipe = 'name = "soft"\nmolecules = ["LiH"]\nsteps = 1500\necp = true\n'
    (folder / "soft.toml").write_text(recipe)
    return wfhub.pretrain(folder / "soft.toml", out=folder / "run", settings=SMALL, **SHARP)


def test_a_base_says_that_it_is_for_pseudopotentials(base):
    path, [result] = base.result["base"], base.result["results"]
    assert result["ecp"] == base.result["ecp"] == "ccECP"
    assert result["energy"] == pytest.approx(-0.788, abs=0.006)
    assert "for ccECP pseudopotentials" in (Path(path) / "README.md").read_text()
    assert "(ccECP)" in call("show", path).stdout
    assert base.wavefunction.molecule.n_electrons == 2
    for source in (path, base):
        assert planned("finetune", source, [Molecule.load("LiH")], {}).settings.ecp
        with pytest.raises(InputError, match="Leave out --no-ecp"):
            wfhub.finetune(source, "LiH", ecp=False)


def test_a_scan_says_so_everywhere_and_resumes_bit_for_bit(base):
    arguments = ["--base", base.result["base"], "--molecule", "LiH:r=3:3.1:0.1", "--walkers", 64]
    arguments += ["--eval-samples", 500]
    done = call("scan", *arguments, "--steps", 6, "--out", "whole")
    assert "Using ccECP pseudopotentials, which soft was made for" in done.stderr
    assert "Cores      ccECP" in done.stdout
    assert [atoms.info["ecp"] for atoms in ase.io.read("whole/scan.xyz", ":")] == ["ccECP"] * 2
    with Path("whole/scan.csv").open() as file:
        assert [row["ecp"] for row in csv.DictReader(file)] == ["ccECP"] * 2
    assert Molecule.load("whole/scan.xyz@1").symbols == ("Li", "H")

    call("scan", *arguments, "--steps", 3, "--out", "cut")
    resumed = json.loads(call("resume", "cut", "--steps", 6, "--json").stdout)
    whole = wfhub.load_run("whole")
    assert resumed["results"][1]["energy"] == whole.result["results"][1]["energy"]
    np.testing.assert_equal(stored(wfhub.load_run("cut")), stored(whole))


def test_the_calculator_keeps_its_cores_as_the_atoms_move(base):
    atoms = Atoms("LiH", [[0, 0, 0], [1.6, 0, 0]])
    atoms.calc = wfhub.ase.Calculator(
        base.result["base"], steps=2, walkers=64, forces=False, **SHARP
    )
    for _ in range(2):
        atoms.positions[1, 0] += 0.01
        assert atoms.get_potential_energy() == pytest.approx(-0.788 * ase.units.Hartree, abs=0.3)
        assert atoms.calc.results["ecp"] == "ccECP"

import contextlib
import warnings
from pathlib import Path

import ase
import numpy as np
import pytest
from ase.collections import g2
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import gto

from wfhub import InputError, Molecule, WfhubWarning
from wfhub.molecules.catalogue import names
from wfhub.molecules.geometry import BOHR_IN_ANGSTROM, distances
from wfhub.molecules.molecule import load_many
from wfhub.molecules.references import reference_for


@pytest.mark.parametrize(
    ("text", "symbols", "charge", "spin"),
    [
        ("h4+", "HHHH", 1, 1),
        ("LIH", "LiH", 0, 0),
        ("Li+", "Li", 1, 0),
        ("Be++", "Be", 2, 0),
        ("H-", "H", -1, 0),
        ("c", "C", 0, 2),
        ("N", "N", 0, 3),
        ("O+", "O", 1, 3),
        ("O2", "OO", 0, 2),
        ("methylene", "CHH", 0, 2),
        ("co", "CO", 0, 0),
        ("Co", "Co", 0, 3),
        ("Water", "OHH", 0, 0),
        ("H5", "HHHHH", 0, 1),
        ("N 0 0 0; N 0 0 1.1", "NN", 0, 0),
        ("8,0,0,0\nh1,0,0,0.97", "OH", 0, 1),
    ],
)
def test_species(text, symbols, charge, spin):
    molecule = Molecule.load(text)
    assert ("".join(molecule.symbols), molecule.charge, molecule.spin) == (symbols, charge, spin)


@pytest.mark.parametrize("name", sorted(set(names()) - {"na2", "disodium"}))
def test_every_named_molecule_has_sane_bonds(name):
    nearest = distances(Molecule.load(name).coords).min(1)
    assert ((nearest > 1.3) & (nearest < 5.1)).all()


def test_parameters_and_units():
    np.testing.assert_allclose(Molecule.load("H4:a=1.4,x=2.2").coords[:, 0], [0, 1.4, 3.6, 5.0])
    np.testing.assert_allclose(Molecule.load("H3").coords[:, 0], [0, 1.8, 3.6])
    assert Molecule.load("H2").nuclear_repulsion == pytest.approx(1 / 1.4)
    assert Molecule.load("H2:r=1", unit="angstrom").coords[1, 0] == pytest.approx(1.8897261)
    assert Molecule.load("H 0 0 0; H 0 0 1.4", unit="bohr").coords[1, 2] == 1.4
    twisted = Molecule.load("ethene:twist=90").coords
    assert np.dot(twisted[2] - twisted[3], twisted[4] - twisted[5]) == pytest.approx(0)


@pytest.mark.parametrize(("text", "angle"), [("CH4:r=2", 109.4712), ("CH4:r=2,angle=130", 130)])
def test_methanes_angle_opens_two_pairs(text, angle):
    atoms = ase.Atoms("CH4", Molecule.load(text).coords)
    np.testing.assert_allclose(atoms.get_distances(0, range(1, 5)), 2)
    np.testing.assert_allclose(atoms.get_angles([[1, 0, 2], [3, 0, 4]]), angle, atol=1e-4)


def test_ranges_are_inclusive():
    grid = load_many("H6:a=1.2:1.8:0.1,x=1.6:2.8:0.2")
    assert (len(grid), grid[1].name, grid[-1].name) == (49, "H6:a=1.2,x=1.8", "H6:a=1.8,x=2.8")


def test_a_new_charge_drops_the_names_spin():
    assert Molecule.load("O2", charge=1).spin == 1
    assert Molecule.load("O2", spin=0).spin == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Be2+", "atomic ion"),
        ("H6:b=2", "takes a, x"),
        ("H6:a=1,a=2", "twice"),
        ("H6:a=-1", "positive"),
        ("H6:a=nan", "finite"),
        ("H6:a=1:2:0", "range"),
        ("H6:a=2:1:0.1", "range"),
        ("H6:a=1:2:0.001,x=1:2:0.001", "coarser"),
        ("H 0 0 0; H 0 0", "Atom 2"),
        ("H 0 0 0 H 0 0 1", "';' missing"),
        ("Xx 0 0 0", "not an element"),
        ("H 0 0 inf", "finite"),
        ("", "not a known molecule"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        load_many(text)


@pytest.mark.parametrize(
    ("length", "unit", "other"), [(1.4, None, "bohr"), (0.74, "bohr", "angstrom")]
)
def test_a_likely_wrong_unit_is_pointed_out(length, unit, other):
    with pytest.warns(WfhubWarning, match=f"--unit {other}"):
        Molecule.load(f"H 0 0 0; H 0 0 {length}", unit=unit)


def test_references_follow_the_geometry_not_the_name():
    assert reference_for(Molecule(["H", "Li"], [[5, 5, 5], [5, 5, 8.015]])).energy == -8.070548
    assert reference_for(Molecule.load("H10:a=1.7")) is None
    assert reference_for(Molecule.load("He", spin=2)) is None
    hcn = reference_for(Molecule.load("N 0 0 0; C 1.1564 0 0; H 2.2232 0 0"))
    assert hcn.energy == -93.43367 and reference_for(Molecule.load("HCN")) is None
    flat, twisted = (reference_for(Molecule.load(f"ethene:twist={x}")) for x in (180, 90))
    assert twisted.energy - flat.energy == pytest.approx(0.1198, abs=1e-4)


def test_from_pyscf():
    molecule = Molecule.from_pyscf(gto.M(atom="O 0 0 0; H1 0 0 1", charge=1, spin=2))
    assert (molecule.symbols, molecule.charge, molecule.spin) == (("O", "H"), 1, 2)
    assert molecule.coords[1, 2] == pytest.approx(1 / BOHR_IN_ANGSTROM)
    with pytest.raises(InputError, match="core potentials"):
        Molecule.from_pyscf(gto.M(atom="Ne", basis="ccecp-cc-pvdz", ecp="bfd"))


def test_from_ase():
    atoms = ase.Atoms("O2", [[0, 0, 0], [0, 0, 1.2]], magmoms=[1, 1])
    assert Molecule.from_ase(atoms).spin == 2
    assert Molecule.from_ase(atoms, charge=1, spin=1).n_electrons == 15
    atoms.pbc = True
    with pytest.raises(InputError, match="Periodic"):
        Molecule.from_ase(atoms)


MOLFILE = """
  test              3D

  2  1  0  0  0  0  0  0  0  0999 V2000
    0.0000    0.0000    0.0000 O   0  {code}  0  0  0  0  0  0  0  0  0  0
    0.0000    0.0000    0.9600 H   0  0  0  0  0  0  0  0  0  0  0  0
  1  2  1  0
{listed}M  END
"""
PDB = """\
CRYST1    1.000    1.000    1.000  90.00  90.00  90.00 P 1           1
HETATM    1  O   UNL     1       0.000   0.000   0.000  1.00  0.00           O1-
HETATM    2  H   UNL     1       0.000   0.000   0.960  1.00  0.00           H
END
"""
GAUSSIAN = "#p hf/sto-3g {units}\n\nhydroxide\n\n-1 1\nO 0.0 0.0 0.0\nH 0.0 0.0 {z}\n\n"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.mol", MOLFILE.format(code=5, listed="")),
        ("a.SDF", 2 * (MOLFILE.format(code=0, listed="M  CHG  1   1  -1\n") + "$$$$\n")),
        ("a.pdb", PDB),
        ("a.gjf", GAUSSIAN.format(units="", z=0.96)),
        ("a.com", GAUSSIAN.format(units="Units=Bohr", z=0.96 / BOHR_IN_ANGSTROM)),
    ],
)
def test_other_formats_keep_their_charge_and_unit(name, text):
    Path(name).write_text(text, newline="\r\n")
    molecules = load_many(name)
    assert len(molecules) == max(1, text.count("$$$$"))
    for molecule in molecules:
        assert (molecule.symbols, molecule.charge, molecule.spin) == (("O", "H"), -1, 0)
        assert molecule.coords[1, 2] * BOHR_IN_ANGSTROM == pytest.approx(0.96)
    Path(name).write_text(text[:40])
    with pytest.raises(InputError):
        load_many(name)


PIECES = [
    "H",
    "Li",
    "O2",
    "H10",
    "ethene",
    "a",
    "x",
    "r",
    "twist",
    "0",
    "1.5",
    "-2",
    "1e999",
    "nan",
]


@settings(max_examples=400)
@given(st.text() | st.lists(st.sampled_from([*PIECES, *":=,;+- \n@/~"]), max_size=14).map("".join))
def test_no_text_raises_anything_but_an_input_error(text):
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(InputError):
        assert all(np.isfinite(molecule.nuclear_repulsion) for molecule in load_many(text))


@pytest.mark.parametrize("text", ["N 0 0 0; N 0 0 2.074", "Li 0 0 0; F 0 0 2.955"])
def test_multiple_and_ionic_bonds_show_a_wrong_unit(text):
    with pytest.warns(WfhubWarning, match="--unit bohr"):
        Molecule.load(text)


def test_the_g2_set_by_name_and_from_coordinates():
    for name in (name for name in g2.names if len(g2[name]) > 1):
        atoms, named = g2[name], Molecule.load(name)
        spin = round(atoms.get_initial_magnetic_moments().sum())
        assert (sorted(named.charges), named.spin) == (sorted(atoms.numbers), spin)
        for unit, scale in (("angstrom", 1), ("bohr", 1 / BOHR_IN_ANGSTROM)):
            rows = (f"{a.symbol} {' '.join(map(str, a.position * scale))}" for a in atoms)
            text = "; ".join(rows)
            assert Molecule.load(text, spin=spin, unit=unit).n_electrons == named.n_electrons
            if unit == "angstrom":
                assert Molecule.load(text).n_electrons == named.n_electrons
                doubted = pytest.warns(WfhubWarning, match="--unit angstrom")
            elif len(atoms) == 2:
                doubted = pytest.warns(WfhubWarning, match="--unit bohr")
            else:
                doubted = pytest.raises(InputError, match="Say which with --unit")
            with doubted:
                Molecule.load(text, spin=spin, unit="bohr" if scale == 1 else None)
        if name not in ("SiH2_s3B1d", "CH2_s1A1d"):
            guessed = Molecule(atoms.numbers, named.coords)
            assert (guessed.spin, guessed.spin_chosen, named.spin_chosen) == (spin, True, False)


def test_a_stated_unit_or_a_noble_gas_draws_no_word():
    for text in ("He 0 0 0; He 0 0 2.97", "Ne 0 0 0; Ne 0 0 3.09", "He 0 0 0; He 0 0 3; He 0 3 0"):
        assert Molecule.load(text).coords[1, 2] > 5.6
    stretched = Molecule.load("O 0 0 0; H 1.8 0 0; H 0 1.8 0", unit="angstrom")
    assert stretched.coords[1, 0] == pytest.approx(1.8 / BOHR_IN_ANGSTROM)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("benzene", "C6H6"),
        ("Ethanol", "CH3CH2OH"),
        ("hcl", "HCl"),
        ("H2S", "SH2"),
        ("acetic acid", "CH3COOH"),
        ("CH2Cl2", "H2CCl2"),
        ("carbon monoxide", "CO"),
        ("HCl:r=3", "HCl:r=3"),
    ],
)
def test_common_names_and_formulas(text, name):
    assert Molecule.load(text).name == name


def test_a_formula_never_stands_for_another_isomer():
    with pytest.raises(InputError, match="ethanol, dimethyl ether"):
        Molecule.load("C2H6O")
    with pytest.raises(InputError, match="not a known"):
        Molecule.load("HNC")


def test_our_own_geometries_and_a_users_file_come_before_the_g2_set():
    assert Molecule.load("dinitrogen").coords[1, 0] == Molecule.load("N2").coords[1, 0] == 2.074
    Path("ethanol").write_text("He 0 0 0")
    assert Molecule.load("ethanol").symbols == ("He",)

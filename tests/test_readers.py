import contextlib
import io
import sys
import warnings
from pathlib import Path

import ase
import ase.io
import ase.io.orca
import numpy as np
import pytest
from ase.collections import g2
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from rdkit import Chem
from rdkit.Chem import AllChem

from wfhub import InputError, Molecule, WfhubWarning
from wfhub.molecules.geometry import BOHR_IN_ANGSTROM, distances
from wfhub.molecules.molecule import load_many
from wfhub.reports.frames import extended_xyz
from wfhub.results.models import GeometryResult

in_one_folder = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def read(name, text, **overrides):
    Path(name).write_text(text)
    return Molecule.load(name, **overrides)


def state(molecule):
    return "".join(molecule.symbols), molecule.charge, molecule.spin


# All are the water cation, with bonds of 1 ångström at a right angle.
ROWS = "O 0.0 0.0 0.0\nH 1.0 0.0 0.0\nH 0.0 1.0 0.0\n"
IN_BOHR = ROWS.replace("1.0", "1.8897261")
ZMATRIX = "O\nH 1 r\nH 1 r 2 a\n"
GAUSSIAN = "%mem=1GB\n#p hf/sto-3g {}\n\ncation\n\n{}\n{}\n"
MOL2 = """@<TRIPOS>MOLECULE
water
3 2 0 0 0
SMALL
USER_CHARGES

@<TRIPOS>ATOM
1 O1 0.0 0.0 0.0 O.3 1 UNL 0.2
2 H1 1.0 0.0 0.0 H 1 UNL 0.4
3 H2 0.0 1.0 0.0 H 1 UNL 0.4
@<TRIPOS>BOND
1 1 2 1
2 1 3 1
"""
COORD = "0.0 0.0 0.0 o\n1.8897261 0.0 0.0 h f\n0.0 1.8897261 0.0 h\n"
INPUTS = {
    "pair and formula.xyz": f"3\n1 2 H2O\n{ROWS}",
    "unit after count.xyz": f"3 au\n1 2 H2O\n{IN_BOHR}",
    "commented.txt": "# charge=1\n8 0 0 0\n1 1 0 0\n1 0 1 0\n",
    "orca line.xyz": f"3\n* xyz 1 2\n{ROWS}",
    "columns.xyz": "3\nProperties=species:S:1:pos:R:3:initial_charges:R:1\n"
    + ROWS.replace("\n", " 0.333\n"),
    "frozen.gjf": GAUSSIAN.format("", "1 2", ROWS.replace("O ", "O -1 ").replace("H ", "H 0 ")),
    "commas.gjf": GAUSSIAN.format("", "1,2", ROWS.replace(" ", ",")),
    "numbers.com": GAUSSIAN.format("", "1 2", ROWS.replace("O", "8").replace("H", "1")),
    "fragments.gjf": GAUSSIAN.format("", "1,2 0,1 1,2", ROWS.replace("H", "H(Iso=2,Fragment=2)")),
    "oniom.gjf": GAUSSIAN.format(
        "", "1 2 1 2", ROWS.replace("H", "H-HW-0.4 0").replace("\n", " H\n")
    ),
    "connectivity.gjf": GAUSSIAN.format("geom=connectivity guess=check", "1 2", ROWS)
    + "1 2 1.0 3 1.0\n2\n3\n",
    "variables.gjf": GAUSSIAN.format("", "1 2", ZMATRIX) + "r=1.0\n\na 90.0 S 5 2.0\n",
    "heading.gjf": GAUSSIAN.format("", "1 2", ZMATRIX + "Variables:\nR 1.0\nConstants:\nA=90."),
    "radians.gjf": GAUSSIAN.format("units=(au,rad)", "1 2", ZMATRIX) + "r=1.8897261\na=1.5707963\n",
    "dummy.gjf": GAUSSIAN.format("", "1 2", "O1\nX O1 1.\nH O1 1. X 45.\nH 1 1. 2 45. 3 -d 0\n")
    + "d=180\n",
    "jobs.gjf": GAUSSIAN.format("", "1 2", ROWS) + "--Link1--\n# freq geom=allcheck\n",
    "gaussian.txt": GAUSSIAN.format("", "1 2", ROWS),
    "orca.inp": f"! HF # * xyz 0 1\n%pal nprocs 2 end\n*xyz 1 2\n{ROWS}*\n",
    "orca bohr.inp": f"! HF Bohrs\n* xyz 1 2\n{IN_BOHR.replace('O', 'O(1)')}*\n",
    "orca header.txt": f"* xyz 1 2\n{ROWS}",
    "orca int.inp": "* int 1 2\nO 0 0 0 0 0 0\nH 1 0 0 1.0 0 0\nH 1 2 0 1.0 90 0\n*\n",
    "orca gzmt.inp": "* gzmt 1 2\nO\nH 1 1.0\nH 1 1.0 2 90\n*\n",
    "orca block.inp": "%coords\nCTyp xyz\nCharge 1\nMult 2\nUnits Bohrs\n"
    f"coords\n{IN_BOHR}end\nend\n",
    "psi4.dat": f"memory 1 gb\nmolecule w {{\n1 2\n{ZMATRIX}\nr = 1.0\na = 90\nsymmetry c1\n}}\n",
    "psi4 fragments.in": "molecule {\n0 2\nO 0 0 0\nH 1.8897261 0 0\n--\n1 1\nH 0 1.8897261 0\n"
    "units bohr\n}\n",
    "psi4.py": f'import psi4\npsi4.geometry("""\n1 2\n{ROWS}""")\n',
    "qchem.in": f"$molecule\n1 2\n{IN_BOHR}$end\n$rem\nINPUT_BOHR true\n$end\n"
    "@@@\n$molecule\nread\n$end\n",
    "qchem fragments.in": "$molecule\n1 2\n--\n0 2\nO 0 0 0\nH 1 0 0\n--\n1 1\nH 0 1 0\n$end\n",
    "nwchem.nw": f"start w\ncharge 1\ngeometry units au\n{IN_BOHR}end\nscf; doublet; end\n",
    "nwchem zmatrix.nw": f"geometry\nzmatrix\n{ZMATRIX}variables\nr 1.0\na 90\nend\nend\n"
    "charge 1\n",
    "coord": f"$coord\n{COORD}$eht charge=1 unpaired=1\n$end\n",
    "xtb.tmol": f"$coord angs\n{COORD.replace('1.8897261', '1.0')}$chrg 1\n$end\n",
    "bare.zmat": f"1 2\n{ZMATRIX}\nr = 1.0\na = 90\n",
    "a.mol2": MOL2,
}


@pytest.mark.parametrize("name", INPUTS)
def test_inputs_of_other_programs(name):
    molecule = read(name, INPUTS[name])
    assert state(molecule) == ("OHH", 1, 1)
    lengths = distances(molecule.coords)[np.triu_indices(3, 1)] * BOHR_IN_ANGSTROM
    np.testing.assert_allclose(lengths, [1, 1, 2**0.5], atol=1e-6)


@in_one_folder
@given(
    st.sampled_from(sorted(INPUTS)), st.integers(0, 200), st.integers(0, 30), st.text(max_size=3)
)
def test_a_damaged_input_raises_nothing_but_an_input_error(name, start, cut, patch):
    text = INPUTS[name]
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(InputError):
        molecule = read(name, text[:start] + patch + text[start + cut :])
        assert np.isfinite(molecule.nuclear_repulsion)


def test_a_z_matrix_keeps_its_handedness_and_works_inline():
    molecule = Molecule.load("O; O 1 1.45; H 1 0.97 2 100; H 2 0.97 1 100 3 115")
    assert ase.Atoms("O2H2", molecule.coords).get_dihedral(2, 0, 1, 3) == pytest.approx(115)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.inp", "* xyzfile 1 2 other.xyz\n", "another file"),
        ("control", f"$coord\n{COORD}$open shells type=1\n a 5 (1)\n$end\n", "shells"),
        ("a.gjf", GAUSSIAN.format("", "0 1", ROWS + "Tv 0 0 3"), "Periodic"),
        ("a.gjf", GAUSSIAN.format("", "0 1", ZMATRIX), "'r' is neither"),
        (
            "a.gjf",
            GAUSSIAN.format("", "0 1", "O\nH 1 1.\nH 1 1. 2 180.\nH 1 1. 2 90. 3 0."),
            "line",
        ),
        ("a.nw", f"geometry\n{ROWS}symmetry c2v\nend\n", "add atoms"),
        ("a.nw", f"geometry\n{ROWS}end\ndft\nmult 1\nend\nscf\ntriplet\nend\n", "--spin"),
        ("coord", f"$coord\n{COORD}$periodic 3\n$end\n", "Periodic"),
        ("coord", f"$coord\n{COORD}", "cut short"),
        ("a.log", f" Entering Gaussian System\n{ROWS}", "a Gaussian output"),
        ("a.txt", f"[Molden Format]\n[Atoms] AU\n{ROWS}", "a Molden file"),
        ("a.inp", f" $DATA\nwater\nC1\n{ROWS}", "a GAMESS input"),
        ("a.com", f"geometry={{\n{ROWS}}}", "a Molpro input"),
        ("a.cube", "title\ncomment\n3 0 0 0\n", "cube"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(name, text, message):
    with pytest.raises(InputError, match=message):
        read(name, text)


def test_what_is_not_acted_on_draws_a_warning():
    with pytest.warns(WfhubWarning, match="--charge|--spin"):
        assert state(read("a.xyz", f"3\n1 2 and more\n{ROWS}")) == ("OHH", 0, 0)


def test_a_later_frames_warning_is_given_once():
    Path("a.xyz").write_text("".join(f"3\n{x}\n{ROWS}" for x in ("water", "q=0.1", "q=0.2")))
    with pytest.warns(WfhubWarning, match="line 7") as caught:
        load_many("a.xyz")
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("info", "charge", "spin"),
    [
        ({"spin_multiplicity": 3}, 0, 2),
        ({"total_charge": -1}, -1, 1),
        ({"Charge": np.int64(1), "mult": "4"}, 1, 3),
        ({"uhf": 2.0}, 0, 2),
        ({"comment": "1 2"}, 1, 1),
    ],
)
def test_atoms_info_is_read_as_a_comment_is(info, charge, spin):
    molecule = Molecule.from_ase(ase.Atoms("O2", [[0, 0, 0], [0, 0, 1.2]], info=info))
    assert (molecule.charge, molecule.spin) == (charge, spin)


def test_statements_that_disagree_draw_a_message():
    atoms = ase.Atoms("O2", [[0, 0, 0], [0, 0, 1.2]], magmoms=[1, 1], info={"spin": 0})
    with pytest.warns(WfhubWarning, match="initial_magmoms"):
        assert Molecule.from_ase(atoms).spin == 0
    atoms.info["multiplicity"] = 3
    with pytest.raises(InputError, match="--spin"):
        Molecule.from_ase(atoms)


def with_ase(kind, atoms, charge, spin):
    """Each way in which ASE can write a charge and a spin."""
    if kind == "info.xyz":
        atoms.info = {"charge": charge, "multiplicity": spin + 1}
    elif kind == "columns.xyz":
        atoms.set_initial_charges(np.full(len(atoms), charge / len(atoms)))
        atoms.set_initial_magnetic_moments([0.5 + spin, -0.5] + [0] * (len(atoms) - 2))
    elif kind == "a.inp":
        ase.io.orca.write_orca(
            kind,
            atoms,
            {"charge": charge, "mult": spin + 1, "orcasimpleinput": "", "orcablocks": ""},
        )
        return
    options = {
        "plain.xyz": {"format": "xyz", "comment": f"{charge} {spin + 1}"},
        "a.gjf": {"format": "gaussian-in", "charge": charge, "mult": spin + 1},
        "a.nwi": {"format": "nwchem-in", "charge": charge, "dft": {"mult": spin + 1}},
    }
    ase.io.write(kind, atoms, **options.get(kind, {}))


@settings(in_one_folder, max_examples=150)
@given(
    st.sampled_from([name for name in sorted(g2.names) if g2[name].numbers[1:].sum() > 4]),
    st.sampled_from(["info.xyz", "columns.xyz", "plain.xyz", "a.gjf", "a.nwi", "a.inp"]),
    st.integers(-2, 2),
    st.integers(0, 2),
)
def test_what_ase_writes_is_read_back(name, kind, charge, pairs):
    atoms = ase.Atoms(g2[name].numbers, g2[name].positions)
    spin = int(atoms.numbers.sum() - charge) % 2 + 2 * pairs
    with_ase(kind, atoms.copy(), charge, spin)
    molecule = Molecule.load(kind)
    assert state(molecule) == ("".join(atoms.get_chemical_symbols()), charge, spin)
    np.testing.assert_allclose(molecule.coords * BOHR_IN_ANGSTROM, atoms.positions, atol=1e-6)


def test_our_own_files_state_the_multiplicity():
    text = extended_xyz(
        [Molecule.load("O2")], [GeometryResult.model_construct(energy=-150.0, energy_error=0.1)]
    )
    assert ase.io.read(io.StringIO(text), format="extxyz").info["multiplicity"] == 3
    assert state(read("a.xyz", text)) == ("OO", 0, 2)


def embedded(smiles):
    mol = Chem.AddHs(Chem.MolFromSmiles(smiles))
    AllChem.EmbedMolecule(mol, randomSeed=0)
    return mol


molfiles = pytest.mark.parametrize("write", [Chem.MolToMolBlock, Chem.MolToV3KMolBlock])


@molfiles
@pytest.mark.parametrize(
    ("smiles", "expected"),
    [
        ("CO", ("COHHHH", 0, 0)),
        ("[CH2]", ("CHH", 0, 2)),
        ("[CH3]", ("CHHH", 0, 1)),
        ("[NH4+]", ("NHHHH", 1, 0)),
        ("[C-]#[O+]", ("CO", 0, 0)),
        ("C[N+](=O)[O-]", ("CNOOHHH", 0, 0)),
        ("c1cc[nH]c1", ("CCCNCHHHHH", 0, 0)),
    ],
)
def test_molfiles_keep_charges_and_radicals(write, smiles, expected):
    assert state(read("a.mol", write(embedded(smiles)))) == expected


@molfiles
@pytest.mark.parametrize("smiles", ["CO", "O", "c1ccccc1", "[NH4+]", "C#N"])
def test_a_molfile_without_its_hydrogens_is_refused(write, smiles):
    with pytest.raises(InputError, match="hydrogen"):
        read("a.mol", write(Chem.RemoveHs(embedded(smiles))), spin=0)


def test_a_singlet_carbene_and_data_fields():
    block = Chem.MolToMolBlock(embedded("[CH2]"))
    assert read("a.mol", block.replace("RAD  1   1   3", "RAD  1   1   1")).spin == 0
    fields = "> <charge>\n1\n\n> <Multiplicity>\n2\n\n$$$$\n"
    assert state(read("a.sdf", Chem.MolToMolBlock(embedded("O")) + fields)) == ("OHH", 1, 1)


def test_a_pdb_file_without_its_hydrogens_draws_a_warning():
    assert state(read("a.pdb", Chem.MolToPDBBlock(embedded("CC=O")))) == ("CCOHHHH", 0, 0)
    with pytest.warns(WfhubWarning, match="hydrogens may be missing"):
        read("a.pdb", Chem.MolToPDBBlock(Chem.RemoveHs(embedded("CC=O"))))


def pdb(residue, *names):
    return "".join(
        f"ATOM  {k + 1:5} {name} {residue}     1    {1.3 * k:8.3f}   0.000   0.000  1.00  0.00\n"
        for k, name in enumerate(names)
    )


@pytest.mark.parametrize(
    ("residue", "names", "symbols"),
    [
        ("MOL", (" F  ", " H1 "), "FH"),
        ("MOL", ("CL1 ", "1HB "), "ClH"),
        ("MOL", (" LI ", " F1 "), "LiF"),
        ("GLN", (" HE1", "HE21"), "HH"),
    ],
)
def test_elements_from_atom_names(residue, names, symbols):
    with warnings.catch_warnings(action="ignore"):
        assert state(read("a.pdb", pdb(residue, *names)))[0] == symbols


@pytest.mark.parametrize("names", [(" N  ", " HE1"), (" H  ", " CL1"), ("CA  ", "N   ")])
def test_an_atom_name_that_could_be_two_elements_is_refused(names):
    with pytest.raises(InputError, match="could be"):
        read("a.pdb", pdb("MOL", *names))


def test_smiles(monkeypatch):
    with pytest.warns(WfhubWarning, match="not relaxed"):
        first, second, ion = map(Molecule.load, ("smiles:CCO", "smiles:CCO", "smiles:[OH-]"))
    assert (state(first), state(ion)) == (("CCOHHHHHH", 0, 0), ("OH", -1, 0))
    assert distances(first.coords)[0, 1] * BOHR_IN_ANGSTROM == pytest.approx(1.52, abs=0.03)
    np.testing.assert_array_equal(first.coords, second.coords)
    with pytest.warns(WfhubWarning, match="not relaxed"):
        assert state(Molecule.load("smiles:[CH2]:spin=0")) == ("CHH", 0, 0)
    for faulty in ("C(", "O.O", "", "*C"):
        with pytest.raises(InputError):
            Molecule.load(f"smiles:{faulty}")
    monkeypatch.setitem(sys.modules, "rdkit", None)
    with pytest.raises(InputError, match="pip install rdkit"):
        Molecule.load("smiles:C")

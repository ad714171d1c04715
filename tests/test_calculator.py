import copy
import json
import pickle
from pathlib import Path

import ase.io
import pytest
from ase import Atoms, units

import wfhub


def hydrogen(**arguments):
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 2 * units.Bohr]])
    options = {"steps": 0, "eval_samples": 2000, "settings": {"force_estimator": "zvzb"}}
    atoms.calc = wfhub.ase.Calculator(**{"base": "h6-shared"} | options | arguments)
    return atoms


def test_set_changes_what_is_calculated():
    atoms = hydrogen(forces=False)
    neutral = atoms.get_potential_energy()
    assert atoms.calc.set(steps=0) == {}
    assert atoms.calc.results["energy"] == neutral
    assert atoms.calc.set(charge=1) == {"charge": 1}
    assert atoms.get_potential_energy() / units.Hartree == pytest.approx(-0.6026, abs=0.03)
    atoms.calc.reset()
    assert (atoms.calc.results, atoms.calc._work) == ({}, None)


def test_a_faulty_change_leaves_the_calculator_as_it_was():
    calculator = hydrogen().calc
    before = calculator.todict()
    for change, error in (({"steps": -1}, wfhub.InputError), ({"chrage": 1}, TypeError)):
        with pytest.raises(error):
            calculator.set(**change)
    assert calculator.todict() == before


def test_properties_copies_and_trajectories():
    atoms = hydrogen(base=wfhub.load_base("h6-shared"))
    found = atoms.get_properties(["energy", "forces"])
    assert found["energy"] == atoms.get_potential_energy()
    assert found["forces"].shape == atoms.calc.results["forces_error"].shape == (2, 3)
    for twin in (copy.deepcopy(atoms), pickle.loads(pickle.dumps(atoms))):
        assert twin.get_potential_energy() == found["energy"]
        twin.positions[1, 2] = 1.4 * units.Bohr
        assert twin.get_potential_energy() < found["energy"] - 0.5
    for name in ("a.traj", "a.xyz"):
        ase.io.write(name, atoms)
        assert ase.io.read(name).get_potential_energy() == pytest.approx(found["energy"])


def test_todict_makes_the_same_calculator():
    Path("a.toml").write_text("walkers = 64")
    calculator = hydrogen(config=Path("a.toml"), charge=1, callback=print).calc
    twin = wfhub.ase.Calculator(**json.loads(json.dumps(calculator.todict())))
    assert (twin._given, twin.parameters["charge"]) == (calculator._given, 1)
    assert twin.parameters["base"] == "h6-shared"

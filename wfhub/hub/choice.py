"""Which bundled base suits a molecule, judged by what each was trained on."""

from collections import Counter

import numpy as np

from wfhub.hub.base import BaseConfig, TrainedGeometry, has_heavy_atoms, read_config
from wfhub.hub.names import bundled_bases
from wfhub.hub.zoo import SUPERSEDED_BY
from wfhub.molecules.molecule import Molecule

_FEW_ELEMENTS = 2


def best_bundled(molecules: list[Molecule], ecp: bool = False, is_excited: bool = False) -> str:
    configs = {name: read_config(folder, name) for name, folder in bundled_bases().items()}
    # H and He have no cores to replace.
    ecp = ecp and any(has_heavy_atoms(molecule.symbols) for molecule in molecules)
    configs = {name: config for name, config in configs.items() if config.ecp == ecp}
    if is_excited:  # a base for one kind of molecule has met no diffuse electron
        configs = {name: x for name, x in configs.items() if _breadth(x) > _FEW_ELEMENTS}
    kinds = list({(m.symbols, m.charge): m for m in molecules}.values())
    return min(configs, key=lambda name: misfit(configs[name], kinds))


def misfit(config: BaseConfig, molecules: list[Molecule]) -> tuple[int, ...]:
    """Unknown elements count most, then being superseded. Of two bases that know a molecule, the
    narrower wins, and then the one whose steps are cheaper.

    A new molecule starts best from the broadest base, unless it is all hydrogen: then from one
    that spends nothing on core electrons.
    """
    elements = {symbol for molecule in molecules for symbol in molecule.symbols}
    known = {(tuple(sorted(row.symbols)), row.charge): row for row in config.training_set}
    charges, atoms = max(min(_gap(m, row) for row in known.values()) for m in molecules)
    unknown, is_new = elements.difference(config.elements), bool(charges or atoms)
    breadth = _breadth(config) * (1 if elements == {"H"} else -1)
    is_old = config.name in SUPERSEDED_BY
    is_slow = config.finetuning.optimizer == "gauss-newton"
    return len(unknown), is_old, is_new, is_new * breadth, charges, atoms, len(known), is_slow


def _breadth(config: BaseConfig) -> int:
    """The elements of its own training, without those of its ancestors."""
    return len({symbol for row in config.training_set for symbol in row.symbols})


def _gap(molecule: Molecule, trained: TrainedGeometry) -> tuple[int, int]:
    """How far the charges' signs differ, and the atoms to add or remove."""
    ours, theirs = Counter(molecule.symbols), Counter(trained.symbols)
    signs = int(abs(np.sign(molecule.charge) - np.sign(trained.charge)))
    return signs, (ours - theirs).total() + (theirs - ours).total()

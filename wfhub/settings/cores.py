"""Whether a run replaces core electrons by pseudopotentials, and whether its base fits that."""

from typing import Any

from wfhub.errors import InputError
from wfhub.hub.base import Parent, has_heavy_atoms
from wfhub.molecules.limits import MAX_ALL_ELECTRON_NUMBER
from wfhub.molecules.molecule import Molecule
from wfhub.progress import listener
from wfhub.training.settings import Settings


def wants_ecp(asked: dict[str, Any], molecules: list[Molecule], label: str) -> bool | None:
    """What the user or the molecules call for. None leaves it to the base."""
    if "ecp" in asked:
        return Settings.parse({"ecp": asked["ecp"]}, label).ecp
    if any(molecule.ecp for molecule in molecules):
        return True
    for molecule in molecules:
        if molecule.numbers.max() > MAX_ALL_ELECTRON_NUMBER:
            symbol = molecule.symbols[molecule.numbers.argmax()]
            listener().note(f"Using ccECP pseudopotentials, which {symbol} needs")
            return True
    return None


def agreed_with(parent: Parent, wanted: bool | None, molecules: list[Molecule]) -> bool:
    """H and He are bare either way, so a base or molecule of those alone fits both."""
    if not has_heavy_atoms(parent.elements):
        return bool(wanted)
    if not any(has_heavy_atoms(molecule.symbols) for molecule in molecules):
        return parent.ecp
    if wanted is None and parent.ecp:
        listener().note(f"Using ccECP pseudopotentials, which {parent.name} was made for")
    elif wanted and not parent.ecp:
        raise InputError(
            f"{parent.name} was trained with all electrons, and does not fit ccECP "
            "pseudopotentials. Leave out --base, or name one that `wfhub list` marks ccECP."
        )
    elif wanted is False and parent.ecp:
        raise InputError(
            f"{parent.name} was trained with ccECP pseudopotentials, and does not fit all "
            "electrons. Leave out --no-ecp, or leave out --base."
        )
    return parent.ecp

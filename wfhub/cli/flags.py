"""The flags that several commands take. Their values are checked by the workflows."""

import tomllib
from collections.abc import Callable
from typing import Any

import click


def _overrides(
    _: click.Context, __: click.Parameter, assignments: tuple[str, ...]
) -> dict[str, Any]:
    overrides = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            raise click.BadParameter(f"expected section.key=value, not {assignment!r}.")
        try:
            overrides[key] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            overrides[key] = text  # a bare word, such as a basis set's name
    return overrides


BASE_HELP = "A bundled base (h6-shared), owner/name on the Hub, a base's folder or a run's."
_FLAGS: dict[str, dict[str, Any]] = {
    "base": {"help": f"{BASE_HELP} Default: the bundled base that suits the molecule."},
    "ecp": {
        "default": None,
        "help": "ccECP pseudopotentials on Li and heavier. Implied by Na to Ar, or by the base.",
    },
    "forces": {"is_flag": True, "default": None, "help": "Also estimate the forces."},
    "states": {"type": int, "help": "So many of the lowest states of the spin. Default: 1."},
    "molecule": {
        "required": True,
        "metavar": "MOL",
        "help": "A name (H10, water, H2:r=1.6), coordinates ('Li 0 0 0; H 0 0 1.595') or a file.",
    },
    "charge": {"type": int, "help": "Overrides the input's charge."},
    "spin": {"type": int, "help": "Overrides the input's N_up - N_down."},
    "unit": {
        "type": click.Choice(["angstrom", "bohr"], case_sensitive=False),
        "help": "Unit of the input's lengths.",
    },
    "geometry-only": {
        "is_flag": True,
        "help": "Take atoms, charge and spin from another program's input, whatever else it asks.",
    },
    "steps": {"type": int, "help": "Optimiser updates in all; 0 evaluates the starting point."},
    "minutes": {"type": float, "help": "Stop training after this long, then evaluate."},
    "walkers": {"type": int, "help": "Markov chains, and local energies in each update."},
    "eval-samples": {"type": int, "help": "Local energies in the final estimate."},
    "precision": {"type": float, "help": "Sample until the standard error is at most this (Ha)."},
    "optimizer": {
        "metavar": "kfac|gauss-newton|spring|adam|lbfgs",
        "help": "Default: the base's choice, or kfac; gauss-newton to train Li and heavier afresh.",
    },
    "tolerance": {"type": float, "help": "Force in Ha/bohr that counts as 0. Default: 0.0005."},
    "max-geometries": {"type": int, "help": "Give up after this many. Default: 20."},
    "seed": {"type": int, "help": "Seed of all random numbers."},
    "out": {"metavar": "FOLDER", "help": "The run's folder. Default: a new one under runs/."},
    "explain": {
        "is_flag": True,
        "help": "Print each setting that is not the plain default, and why. Calculate nothing.",
    },
    "config": {"metavar": "FILE", "help": "A TOML file of settings."},
    "set": {
        "multiple": True,
        "callback": _overrides,
        "metavar": "KEY=VALUE",
        "help": "One setting, such as optimizer.damping=1e-4. May be repeated.",
    },
}
MOLECULES: dict[str, Any] = {
    "required": True,
    "metavar": "MOLS",
    "help": "One molecule, ranges (H6:a=1.2:1.8:0.1,x=2) or a file of frames.",
}
SPECIES = ("charge", "spin", "unit", "geometry-only")
BUDGET = ("steps", "minutes", "eval-samples", "precision")
TRAINING = (*BUDGET, "walkers", "optimizer", "ecp", "seed", "out", "config", "set", "explain")


def flags(*names: str) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for name in reversed(names):
            argument = "settings" if name == "set" else name.replace("-", "_")
            flag = "--ecp/--no-ecp" if name == "ecp" else f"--{name}"
            command = click.option(flag, argument, **_FLAGS[name])(command)
        return command

    return decorate

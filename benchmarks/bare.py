"""A trainer without a run's folder, to time its parts."""

from collections.abc import Iterable
from typing import Any

from wfhub import Molecule
from wfhub.calculation.baselines import solve_all
from wfhub.calculation.planning import Plan, plan
from wfhub.runtime.compilation import persistent_cache
from wfhub.settings.layers import FROM_SCRATCH, Layer, Request
from wfhub.training.compiling import calls, compile_all
from wfhub.training.state import State
from wfhub.training.trainer import Trainer


def planned(molecule: str, base: str | None, settings: dict[str, Any]) -> Plan:
    return plan(Request("", FROM_SCRATCH, [Molecule.load(molecule)], [Layer("", settings)]), base)


def unsampled(molecule: str, base: str | None, settings: dict[str, Any]) -> tuple[Trainer, State]:
    manifest, start, _ = planned(molecule, base, settings)
    [baseline] = solve_all(manifest.geometries, manifest.settings, None, tolerant=False)
    trainer = Trainer(manifest.settings, [baseline.system], set(start.weights))
    return trainer, trainer.placed(trainer.start(lambda fresh: fresh | start.weights))


def prepared(
    molecule: str, base: str | None, settings: dict[str, Any], kernels: Iterable[str] = ()
) -> tuple[Trainer, State]:
    """Compiled and burnt in."""
    trainer, state = unsampled(molecule, base, settings)
    with persistent_cache():
        compile_all(trainer, state, {"sample", *kernels})
    return trainer, trainer.burn_in(state, 0)


def energy_arguments(trainer: Trainer, state: State) -> tuple[Any, ...]:
    return calls(trainer, state, 0, ["energy"])["energy"][1]

"""From a base or a finished run to the manifest and the starting weights of a new run."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wfhub.ansatz.growth import GROWING, can_grow, grown
from wfhub.ansatz.settings import HEADS, USER_HEAD, AnsatzSettings
from wfhub.errors import InputError, warn
from wfhub.hub.base import Base, Parent, contents, read_base, weights_digest
from wfhub.hub.choice import best_bundled
from wfhub.hub.finetuning import FineTuning
from wfhub.hub.names import bundled_bases, load_base
from wfhub.molecules.checks import check_calculable
from wfhub.molecules.elements import atomic_number
from wfhub.molecules.geometry import distances
from wfhub.molecules.limits import MAX_ELECTRONS
from wfhub.molecules.molecule import Molecule, species, with_ecp
from wfhub.orbitals.tracking import can_follow
from wfhub.progress import Listener, listener, reporting_to
from wfhub.settings.cores import agreed_with, wants_ecp
from wfhub.settings.layers import Inheritance, Layer, Request, flattened, if_bonds_break, resolve
from wfhub.settings.options import PathText
from wfhub.storage.folder import SETTINGS, RunFolder, Start
from wfhub.storage.lineage import finetuning_of, parent_of
from wfhub.storage.manifest import Manifest, each_state, stored
from wfhub.storage.run import Run, finished
from wfhub.wavefunction import wavefunction
from wfhub.wavefunction.wavefunction import Wavefunction

type Source = PathText | Base | Run


class Plan(NamedTuple):
    manifest: Manifest
    start: Start
    layers: list[Layer]


class _Origin(NamedTuple):
    parent: Parent
    start: Start
    inherited: dict[str, Any]
    advice: FineTuning


def plan(request: Request, base: Source | Wavefunction | None, **rest: Any) -> Plan:
    """`rest` goes into the manifest. Without a `base`, the request's task may pick one."""
    if request.states > 1 and not request.task.takes_states:
        raise InputError(f"{request.command} is for the lowest state alone. Leave out the states.")
    request = replace(request, molecules=each_state(request.molecules, request.states))
    molecules, wanted = (
        request.molecules,
        wants_ecp(request.asked, request.molecules, request.label),
    )
    for molecule in molecules:
        # A base may still bring pseudopotentials, and with them room for more atoms.
        is_large = base is not None and molecule.n_electrons > MAX_ELECTRONS
        check_calculable(with_ecp(molecule, is_large if wanted is None else wanted))
    if base is None and request.task.picks_base:
        base = _bundled(molecules, bool(wanted), request.states > 1)
    if base is None:
        return _planned(replace(request, ecp=bool(wanted)), rest)

    parent, start, inherited, advice = _origin(base, molecules)
    if request.states > 1:
        start = start.with_fresh_heads(start.baseline)
    inheritance = Inheritance(parent.name, inherited, advice)
    ecp = agreed_with(parent, wanted, molecules)
    manifest, _, layers = _planned(replace(request, base=inheritance, ecp=ecp), rest)
    settings = manifest.settings
    if settings.ansatz != (own := AnsatzSettings(**inherited["ansatz"])):
        if not (request.task.makes_base and can_grow(own, settings.ansatz)):
            raise InputError(
                "A base fixes the `ansatz` settings. Only `pretrain` can raise its "
                f"{', '.join(GROWING)}. Another architecture needs a start from random weights."
            )
        shared, rng = start.with_fresh_heads().weights, np.random.default_rng(settings.seed)
        start = Start(grown(shared, own, settings.ansatz, rng))
    parts = set(parent.parts).intersection(settings.parts, start.weights) - set(settings.reinit)
    if start.baseline and settings.orbitals.model_dump() != inherited["orbitals"]:
        raise InputError("A wavefunction's orbitals are fixed. Give those settings to attach.")
    if HEADS in parts and settings.orbitals.model_dump() != inherited["orbitals"]:
        raise InputError("A run's heads fit only its own `orbitals` settings. Set reinit=heads.")
    parent = parent.model_copy(update={"parts": sorted(parts)})
    manifest = manifest.model_copy(update={"base": parent})
    unseen = sorted({s for m in molecules for s in m.symbols}.difference(parent.elements))
    if unseen:
        warn(
            f"{parent.name} was not trained on {', '.join(unseen)}. Those elements' weights "
            "start fresh, so expect to need more steps."
        )
    # A wavefunction also brings the parts that have never been trained.
    kept = (
        start.weights.keys() & set(settings.parts).difference(settings.reinit)
        if start.baseline
        else parts
    )
    weights = {part: start.weights[part] for part in kept}
    return Plan(
        manifest, Start(weights, start.guide if HEADS in parts else None, start.baseline), layers
    )


def uses_ecp(base: Source | None, molecules: list[Molecule], given: list[Layer]) -> bool:
    """What `plan` will decide."""
    with reporting_to(Listener()):
        wanted = wants_ecp(flattened(given), molecules, "Settings")
        if base is None:
            return bool(wanted)
        return agreed_with(_origin(base, molecules).parent, wanted, molecules)


def _planned(request: Request, rest: dict[str, Any]) -> Plan:
    """Refuses elements that the network has no weights for."""
    settings, layers = resolve(request)
    fields: dict[str, Any] = {
        "molecules": stored(request.molecules),
        "if_bonds_break": if_bonds_break(request),
    }
    manifest = Manifest(command=request.command, settings=settings, **fields | rest)
    ansatz, molecules = settings.ansatz, [*manifest.molecules, *manifest.held_out]
    heaviest = max((symbol for m in molecules for symbol in m.symbols), key=atomic_number)
    if ansatz.preset == "default" and atomic_number(heaviest) > ansatz.elements:
        raise InputError(
            f"This network has room for atomic numbers up to {ansatz.elements}, so not for "
            f"{heaviest}. Leave out --base, and ansatz.elements."
        )
    return Plan(manifest, Start(), layers)


def _bundled(molecules: list[Molecule], ecp: bool, is_excited: bool) -> Base:
    name = best_bundled(molecules, ecp, is_excited)
    listener().stage(f"Using {name}, the bundled base that suits this molecule best")
    # Not by `load_base`, for which a folder of that name here would be ambiguous.
    return read_base(bundled_bases()[name], name)


def opened_source(source: Source) -> Base | Run:
    """Loaded and checked now, for use later."""
    if isinstance(source, Run):
        return source
    return Run(folder) if (folder := run_folder(source)) else load_base(source)


def run_folder(source: Source) -> RunFolder | None:
    """None if `source` is not a run."""
    if isinstance(source, Base) or source in bundled_bases():
        return None
    path = source.path if isinstance(source, Run) else Path(source).expanduser()
    try:
        return RunFolder(path) if (path / SETTINGS).exists() else None
    except OSError:
        return None


def _origin(source: Source | Wavefunction, molecules: list[Molecule]) -> _Origin:
    if isinstance(source, Wavefunction):
        return _from_wavefunction(source)
    if folder := run_folder(source):
        return _from_run(folder, molecules)
    assert not isinstance(source, Run)
    base = load_base(source)
    config, weights = contents(base)
    facts = config.model_dump(include={"name", "weights_sha256", "parts", "elements", "ecp"})
    parent = Parent(**facts, source=base.source)
    return _Origin(
        parent, Start(weights), {"ansatz": config.ansatz.model_dump()}, config.finetuning
    )


def _from_wavefunction(psi: Wavefunction) -> _Origin:
    origin, weights = wavefunction.contents(psi)
    if origin.baseline.system.height:
        raise InputError("Alone, an excited state would fall to the lowest. Resume its run.")
    # Its rows for new elements are fresh already, and may have been edited.
    changes: dict[str, Any] = {"elements": sorted({*origin.parent.elements, *psi.molecule.symbols})}
    digest = weights_digest({part: weights[part] for part in origin.parent.parts})
    if digest != origin.parent.weights_sha256:
        changes |= {
            "name": f"{origin.parent.name}, edited",
            "source": None,
            "weights_sha256": digest,
        }
    inherited = origin.settings.model_dump(include={"ansatz", "orbitals"})
    inherited["orbitals"]["states"] = 1
    inherited |= {"sharing": "all"} if origin.settings.sharing == "all" else {}
    start = Start(weights, baseline=origin.baseline)
    return _Origin(origin.parent.model_copy(update=changes), start, inherited, origin.advice)


def _from_run(folder: RunFolder, molecules: list[Molecule]) -> _Origin:
    """All weights of its nearest geometry, if their heads fit, or else the shared ones."""
    manifest, state, _ = finished(folder)
    old, kinds = manifest.geometries, {species(molecule) for molecule in molecules}
    is_excited = manifest.settings.orbitals.states > 1
    alike = [k for k, s in enumerate(state.sites) if {species(old[k])} == kinds and not s.failure]
    fitting = [k for k in alike if all(can_follow(old[k].coords, m.coords) for m in molecules)]
    if alike:
        shape = 1 / distances(molecules[0].coords)
        gaps = {k: np.linalg.norm(1 / distances(old[k].coords) - shape) for k in fitting or alike}
        nearest = min(gaps, key=gaps.__getitem__)
        start = Start(state.best(nearest), folder.read_baselines()[nearest].system)
        start.weights.pop(USER_HEAD, None)
        if manifest.own_orbitals or is_excited:  # such orbitals cannot be followed
            start = start.with_fresh_heads()
        elif not fitting:
            listener().note("The molecule has turned or changed too much, so its heads are fresh")
            start = start.with_fresh_heads()
    elif state.shared.average:
        start = Start(state.best_shared)
    else:
        raise InputError(
            f"{folder.path} shares no weights, and holds no geometry of this molecule."
        )
    parent = parent_of(manifest, start.weights, folder.path.resolve().name)
    sections = {"ansatz", "orbitals"} if alike and not is_excited else {"ansatz"}
    inherited = manifest.settings.model_dump(include=sections)
    return _Origin(parent, start, inherited, finetuning_of(manifest))

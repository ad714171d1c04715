"""Every default that depends on what is calculated, as layers over the plain ones.

A layer is a function of the request and of the settings `found` so far, and later ones win. The
layers are applied again until they agree with their own outcome.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any, NamedTuple

from flax import traverse_util

from wfhub.ansatz.settings import HEADS
from wfhub.hub.finetuning import FineTuning
from wfhub.molecules.molecule import Molecule
from wfhub.schema import merged
from wfhub.training.memory import affordable_walkers
from wfhub.training.settings import Settings

Values = dict[str, Any]


class Layer(NamedTuple):
    name: str
    values: Values


class Task(NamedTuple):
    """The layer of one kind of calculation, and what the other layers must know of it."""

    defaults: Callable[["Request", Settings], Values] = lambda *_: {}
    picks_base: bool = True
    makes_base: bool = False
    adds_geometries: bool = False
    has_few_geometries: bool = False
    takes_states: bool = False


class Inheritance(NamedTuple):
    """A base's `fixed` settings belong to its weights."""

    name: str
    fixed: Values
    advice: FineTuning


@dataclass(frozen=True)
class Request:
    """`given` is what the user has said, weakest first. `label` names it in messages.

    Once planned, the `molecules` have an entry for each state of each geometry.
    """

    command: str
    task: Task
    molecules: list[Molecule]
    given: list[Layer]
    base: Inheritance | None = None
    ecp: bool = False
    bonds_break: bool = False
    label: str = "Settings"
    required: Values = field(default_factory=dict)

    @property
    def asked(self) -> Values:
        return flattened(self.given)

    @property
    def states(self) -> int:
        return Settings.parse(self.asked, self.label, draft=True).orbitals.states

    @property
    def has_cores(self) -> bool:
        return any(molecule.numbers.max() > 2 for molecule in self.molecules)


def resolve(request: Request) -> tuple[Settings, list[Layer]]:
    """The settings, and the layers that made them."""
    found, earlier = Settings.parse(request.asked, request.label, draft=True), None
    while found != earlier:
        layers = _layers(request, found)
        found, earlier = Settings.parse(flattened(layers), request.label, draft=True), found
    return Settings.parse(flattened(layers), request.label), layers


def _layers(request: Request, found: Settings) -> list[Layer]:
    stated = request.asked.get("ecp") == request.ecp
    return [
        Layer(f"the optimiser {found.optimizer.name}", _optimiser(request, found)),
        Layer("the paper preset", _paper(found)),
        Layer("the elements", _elements(request, found)),
        Layer("a start from random weights", _fresh(request, found)),
        Layer("a short run", _short(request, found)),
        Layer("the several geometries", _geometries(request, found)),
        Layer("the valence electrons", _doubles(request, found)),
        Layer(f"the base {request.base and request.base.name}", _base(request, found)),
        Layer("the potential", _potential(found)),
        Layer("the several states", _states(request, found)),
        Layer("the device", {"walkers": affordable_walkers(found, request.molecules)}),
        Layer(f"the command {request.command}", request.task.defaults(request, found)),
        *request.given,
        Layer("the elements or the base", {} if stated else {"ecp": request.ecp}),
        Layer(f"the command {request.command}", request.required),
    ]


def flattened(layers: list[Layer]) -> Values:
    return merged(*(layer.values for layer in layers))


def explained(settings: Settings, layers: list[Layer]) -> list[Values]:
    """Each setting that differs from its plain default, with the layer that set it."""
    setters = {key: name for name, values in layers for key in _dotted(values)}
    plain = _dotted(Settings().model_dump(mode="json"))
    return [
        {"key": key, "value": value, "plain": plain[key], "layer": setters[key]}
        for key, value in _dotted(settings.model_dump(mode="json")).items()
        if value != plain[key]
    ]


def if_bonds_break(request: Request) -> Values:
    """What changes if CASSCF finds that several bonds break."""
    usual, other = (resolve(replace(request, bonds_break=x))[0].model_dump() for x in (False, True))
    return {key: x for key, x in _dotted(other).items() if x != _dotted(usual)[key]}


def _dotted(values: Values) -> Values:
    return dict(traverse_util.flatten_dict(merged(values), sep="."))


_OPTIMISERS: dict[str, Values] = {
    # SPRING limits the Euclidean length of a step, where K-FAC limits its Fisher length.
    "spring": {"norm_limit": 1e-2},
    "gauss-newton": {"rate": 0.2, "pretrained_rate": 0.1, "decay_steps": 400, "norm_limit": 0.3}
    | {"memory": 0.7, "clip": 15, "implicit_time": 0.3, "history": 1024},
    "adam": {"rate": 3e-3, "pretrained_rate": 5e-4},
}


def _optimiser(request: Request, found: Settings) -> Values:
    values: Values = {"optimizer": _OPTIMISERS.get(found.optimizer.name, {})}
    if _is_tuned_gauss_newton(request, found):
        values |= {"optimizer.history_share": 0.25, "sampler.guide": 2.0 * found.can_be_guided}
    return values


def _is_tuned_gauss_newton(request: Request, found: Settings) -> bool:
    methods = found.optimizer.name, found.ansatz.preset
    return methods == ("gauss-newton", "default") and not request.task.makes_base


def _paper(found: Settings) -> Values:
    if found.ansatz.preset != "paper":
        return {}
    # The paper keeps 20 determinants, however small, in a Gaussian basis.
    values = {"orbitals": {"cutoff": 0.0, "radial": "gaussian"}}
    # An implicit step teaches this network to bend its cusps. Its history would take 400 MB.
    explicit = {"implicit_time": 0, "rate": 0.05, "pretrained_rate": 0.02, "history": 0}
    return values | {"optimizer": explicit if found.optimizer.name == "gauss-newton" else {}}


def _elements(request: Request, found: Settings) -> Values:
    """Core electrons need more care than those of hydrogen."""
    if not request.has_cores:
        return {"sampler.proposal": "diffusion"}
    return {"optimizer.implicit_time": 0.1} if found.optimizer.name == "kfac" else {}


def _fresh(request: Request, found: Settings) -> Values:
    is_fresh = not (request.base or request.task.makes_base)
    if is_fresh and request.has_cores and found.ansatz.preset == "default":
        return {"optimizer.name": "gauss-newton", "ansatz.determinants": 4}
    return {}


def _short(request: Request, found: Settings) -> Values:
    """Cheap, bold steps win a short race, and lose a long one."""
    is_short = 0 < found.steps <= 400 or (found.minutes or inf) <= 3
    if not (is_short and _fresh(request, found) and found.optimizer.name == "gauss-newton"):
        return {}
    bold = {"rate": 0.35, "decay_steps": 100, "implicit_time": 0.5, "norm_limit": 3}
    return {"optimizer": bold, "ansatz.determinants": 1}


def _geometries(request: Request, found: Settings) -> Values:
    """A history is of one set of weights, and would take tens of megabytes for each geometry."""
    is_one_set = found.sharing == "all" and found.polish_after is None
    is_affordable = is_one_set or _trains_alone(request, found)
    return {} if is_affordable and found.scheduler.group == 1 else {"optimizer.history": 0}


def _trains_alone(request: Request, found: Settings) -> bool:
    is_single = len(request.molecules) == 1 and not request.task.adds_geometries
    are_few = request.task.has_few_geometries or len(request.molecules) == found.orbitals.states > 1
    return is_single or (found.sharing == "none" and are_few)


def _doubles(request: Request, found: Settings) -> Values:
    """To train them takes thousands of weights, which need many steps of their own."""
    # They start from one determinant, and so would favour a closed shell over an excited state.
    if found.orbitals.states > 1:
        return {}
    has_heads = found.ansatz.heads == "dense" and found.sharing != "all"
    suits = has_heads and request.has_cores and _is_tuned_gauss_newton(request, found)
    trains = suits and _trains_alone(request, found) and not _short(request, found)
    if found.ansatz.predicts_excitations:
        return {"orbitals.virtuals": "auto", "orbitals.train_excitations": trains}
    return {"orbitals.virtuals": "auto"} if trains else {}


def _base(request: Request, found: Settings) -> Values:
    if not request.base:
        return {}
    rates = request.base.advice.model_dump(exclude_none=True)
    orbitals = {key: rates.pop(key) for key in ("basis", "radial") if key in rates}
    name = rates.pop("optimizer", "kfac")
    # Rates suit one optimiser, so another one drops them.
    optimizer = {"name": name} | (rates if found.optimizer.name == name else {})
    if _is_tuned_gauss_newton(request, found) and "optimizer.norm_limit" not in _dotted(
        request.asked
    ):
        optimizer = _careful_steps(request, found) | optimizer
    return merged({"orbitals": orbitals, "optimizer": optimizer}, request.base.fixed)


def _careful_steps(request: Request, found: Settings) -> Values:
    """The nearer the start is to the answer, the more the noise of long steps outweighs them."""
    is_predicted = found.ansatz.predicts_excitations and found.orbitals.virtuals != 0
    is_changed = request.bonds_break or found.reinit or found.user_code
    if is_predicted and not is_changed:
        return {"pretrained_rate": 0.2, "pretrained_norm_limit": 0.002}
    return {"pretrained_norm_limit": 0.03}


def _potential(found: Settings) -> Values:
    """CASSCF has not seen it, and K-FAC takes thousands of steps to polarise the orbitals."""
    return {"optimizer.name": "gauss-newton"} if "potential" in found.user_code else {}


def _states(request: Request, found: Settings) -> Values:
    """Averaged orbitals suit no state, and K-FAC is slow to change them."""
    if found.orbitals.states == 1:
        return {}
    # Every state pays for as many determinants as the longest has.
    values: Values = {"optimizer.name": "gauss-newton", "orbitals.cutoff": 0.16}
    return values | ({"sharing": "none"} if len(request.molecules) == found.orbitals.states else {})


def _automatic_budgets(request: Request, _: Settings) -> Values:
    values: Values = {"extrapolate": True}
    if "auto_stop" not in request.asked:
        # At a multiple of 32 steps, Gauss-Newton has no history to store.
        values |= {"auto_stop": True, "steps": 2560 * len(request.molecules)}
    if "precision" not in request.asked:
        # The cap keeps a poor wavefunction from being sampled to a bar far below its error.
        values |= {"precision": 6e-4 if request.has_cores else 3e-4, "most_eval_samples": 1_000_000}
    return values


def _fixed_budget(request: Request, _: Settings) -> Values:
    return {"extrapolate": True, "steps": Settings().steps * len(request.molecules)}


def _surface(request: Request, found: Settings) -> Values:
    count, samples = len(request.molecules), 50_000
    if found.forces:  # they are noisier than energies, and a small molecule can afford more
        electrons = max(molecule.n_electrons for molecule in request.molecules)
        samples = min(max(samples, 2_000_000 // electrons**2), 500_000)
    values: Values = {"steps": max(1000, 100 * count), "eval_samples": samples}
    values["extrapolate"] = True
    is_open = not ({"sharing", "polish_after"} & request.asked.keys())
    is_open &= HEADS not in found.freeze + found.reinit
    is_open &= not set(found.freeze).issuperset(found.ansatz.parts(heads=False))
    if request.bonds_break and count > 1 and is_open:
        # Heads of their own would make the geometries' errors differ.
        values |= {"sharing": "all", "steps": 3 * values["steps"]}
    return values


def _moving(samples: int) -> Task:
    """Its `steps` count for each geometry."""
    values = {"steps": 400, "eval_samples": samples, "scheduler.name": "newest", "forces": True}
    return Task(lambda *_: values, adds_geometries=True)


ONE_ENERGY, ONE_STATE = Task(_automatic_budgets, takes_states=True), Task(_automatic_budgets)
FROM_SCRATCH = Task(_fixed_budget, picks_base=False, takes_states=True)
DIFFERENCE = Task(lambda *x: _automatic_budgets(*x) | {"sharing": "none"}, has_few_geometries=True)
SURFACE = Task(_surface, takes_states=True)
MINIMUM, OUTSIDE_MOVES = _moving(400_000), _moving(100_000)
RACE = Task(lambda *_: {"steps": 512, "eval_samples": 30_000, "sharing": "none"})
# Many geometries make one evaluation each, and the shared weights see many more steps.
_MANY_GEOMETRIES = {"eval_samples": 20_000, "optimizer.decay_steps": 1000}
NEW_BASE = Task(lambda *_: _MANY_GEOMETRIES, picks_base=False, makes_base=True)
# Over a stored run's settings, to measure it with any number of walkers and devices.
MEASURING = {"batches": 1, "scheduler.group": 1}

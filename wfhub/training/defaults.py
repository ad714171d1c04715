"""Defaults that depend on what is calculated."""

from math import inf
from typing import Any

from wfhub.molecules.molecule import Molecule
from wfhub.schema import merged
from wfhub.training.memory import affordable_walkers
from wfhub.training.settings import Settings

_KFAC_IMPLICIT_TIME = 0.1
_DETERMINANTS = 4
# Cheap, bold steps win a short race, and lose a long one.
_SHORT_STEPS, _SHORT_MINUTES = 400, 3
_SHORT_RUN = {
    "optimizer": {"rate": 0.35, "decay_steps": 100, "implicit_time": 0.5, "norm_limit": 3},
}
_GUIDE, _HISTORY_SHARE = 2.0, 0.25
# Near a base's weights, the noise of longer steps does more harm than their length does good.
_PRETRAINED_NORM_LIMIT = 0.03
# An implicit step teaches the paper's network to bend its cusps. Its history would take 400 MB.
_PAPER_GAUSS_NEWTON = {"implicit_time": 0, "rate": 0.05, "pretrained_rate": 0.02, "history": 0}


def suited_settings(
    asked: dict[str, Any], molecules: list[Molecule], command: str, label: str, fresh: bool = False
) -> Settings:
    """`label` says where `asked` came from. `fresh` weights have no base to say what suits."""

    def beneath(defaults: dict[str, Any]) -> Settings:
        return Settings.parse(merged(defaults, asked), label)

    def completed(defaults: dict[str, Any]) -> Settings:
        if command != "pretrain":
            defaults = merged(_for_gauss_newton(beneath(defaults), asked), defaults)
        return beneath(defaults | {"walkers": affordable_walkers(beneath(defaults), molecules)})

    defaults: dict[str, Any] = {}
    plain = beneath({})
    # A history is of one set of weights, and would take tens of megabytes for each geometry.
    is_one_set = plain.sharing == "all" and plain.polish_after is None
    is_one_set |= len(molecules) == 1 and command != "relax"
    if not (is_one_set or (command == "reaction" and plain.sharing == "none")):
        defaults["optimizer.history"] = 0
    if (plain.ansatz.preset, plain.optimizer.name) == ("paper", "gauss-newton"):
        defaults["optimizer"] = _PAPER_GAUSS_NEWTON

    # Core electrons need more care than those of hydrogen.
    if all(molecule.numbers.max() <= 2 for molecule in molecules):
        defaults["sampler.proposal"] = "diffusion"
        return completed(defaults)
    if fresh and command != "pretrain" and plain.ansatz.preset == "default":
        defaults |= {"optimizer.name": "gauss-newton", "ansatz.determinants": _DETERMINANTS}
        is_short = 0 < plain.steps <= _SHORT_STEPS or (plain.minutes or inf) <= _SHORT_MINUTES
        if is_short and beneath(defaults).optimizer.name == "gauss-newton":
            defaults = merged(_SHORT_RUN, defaults, {"ansatz.determinants": 1})
    if beneath(defaults).optimizer.name == "kfac":
        defaults["optimizer.implicit_time"] = _KFAC_IMPLICIT_TIME
    return completed(defaults)


def _for_gauss_newton(settings: Settings, asked: dict[str, Any]) -> dict[str, Any]:
    if (settings.optimizer.name, settings.ansatz.preset) != ("gauss-newton", "default"):
        return {}
    optimizer = {"history_share": _HISTORY_SHARE}
    if "norm_limit" not in merged(asked).get("optimizer", {}):
        optimizer["pretrained_norm_limit"] = _PRETRAINED_NORM_LIMIT
    return {"optimizer": optimizer, "sampler": {"guide": _GUIDE * settings.can_be_guided}}

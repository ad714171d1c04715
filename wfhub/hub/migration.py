"""Settings that format 1 did not have, with the values that its weights were trained with."""

from typing import Any

from wfhub.schema import merged

_FIRST_NETWORK = {"vectors": 0, "heads": "orbital", "elements": 10}
_FIRST_METHODS = {
    "orbitals": {"radial": "gaussian"},
    "sampler": {"proposal": "diffusion"},
    "optimizer": {"implicit_time": 0.0},
}


def ansatz_of_format_1(stored: Any) -> Any:
    """What is not a table is left for validation to refuse."""
    if not isinstance(stored, dict) or stored.get("preset") == "paper":
        return stored
    return stored | _FIRST_NETWORK


def settings_of_format_1(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    return merged(stored, _FIRST_METHODS, {"ansatz": ansatz_of_format_1(stored.get("ansatz", {}))})

"""Code of the user's that takes part in a run. It is never stored: the settings only name it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import optax
from jaxtyping import Float

from wfhub.ansatz.model import Ansatz, Electrons, PerWalker, Weights
from wfhub.ansatz.user_head import UserHead
from wfhub.errors import InputError
from wfhub.orbitals.system import System
from wfhub.training.settings import Settings

# The kinds without which there is no ψ or no Hamiltonian.
TO_OPEN = ("head", "potential")
_KINDS = {
    "optimizer": (optax.GradientTransformation, "a name or an optax.GradientTransformation"),
    "head": (nn.Module, "an instance of a flax.linen.Module"),
    "penalty": (Callable, "a function of the weights"),
    "potential": (Callable, "a function of the electrons"),
}


@dataclass(frozen=True, eq=False)
class _Potential:
    function: Callable[[Any], Any]
    centre: Float[np.ndarray, "3"]

    def __call__(self, electrons: Electrons) -> PerWalker:
        with jax.default_matmul_precision("highest"):
            values = jax.vmap(self.function)(electrons.T + self.centre.astype(electrons.dtype))
        return values.astype(electrons.dtype)


@dataclass(frozen=True, eq=False)
class UserCode:
    """`given` has it by kind, as the user wrote it. The other fields fit our layout."""

    given: dict[str, Any] = field(default_factory=dict)
    head: UserHead | None = None
    potential: _Potential | None = None

    @staticmethod
    def of(given: dict[str, Any], nuclei: Float[np.ndarray, "atoms 3"]) -> "UserCode":
        for name, code in given.items():
            if name not in _KINDS:
                raise TypeError(f"Unexpected argument '{name}'.")
            kind: Any = _KINDS[name][0]
            if not isinstance(code, kind):
                raise InputError(f"{name} must be {_KINDS[name][1]}, not {type(code).__name__}.")
        if not given:
            return NO_CODE
        head, potential, centre = given.get("head"), given.get("potential"), nuclei.mean(0)
        return UserCode(
            given,
            None if head is None else UserHead(head, centre),
            None if potential is None else _Potential(potential, centre),
        )

    def ansatz(self, settings: Settings) -> Ansatz:
        return Ansatz(settings.ansatz, settings.sharing != "all", self.head)

    def acting_on(self, system: System) -> System:
        return replace(system, potential=self.potential)

    def check_given(self, stored: Iterable[str], needed: Iterable[str]) -> None:
        """Against the kinds that a `stored` run was made with."""
        for name in sorted(self.given.keys() - set(stored)):
            raise InputError(
                f"This run was made without {name}=. Start another from its wavefunction."
            )
        if missing := sorted(set(stored).intersection(needed).difference(self.given)):
            wanted = ", ".join(f"{name}=" for name in missing)
            raise InputError(
                f"This run used code of yours, which is never stored. In Python, give {wanted} "
                "again to `resume`, or to `load_run` for any other use."
            )

    def check_calls(self, weights: Weights, n_electrons: int) -> None:
        """Traces each function once, so that a fault shows before any compiling."""

        def step(tree: Weights) -> Any:
            own = self.given["optimizer"]
            return optax.tree.sum(
                optax.apply_updates(tree, own.update(tree, own.init(tree), tree)[0])
            )

        points = np.zeros((n_electrons, 3), np.float32)
        calls = self.given | {"optimizer": step}
        for name in self.given.keys() - {"head"}:
            try:
                found = jax.eval_shape(calls[name], points if name == "potential" else weights)
            except Exception as error:
                raise InputError(f"{name} fails under jax.jit with {error!r}.") from error
            if getattr(found, "shape", None) != () or found.dtype.kind != "f":
                raise InputError(f"{name} must return one real number, not {found}.")


NO_CODE = UserCode()

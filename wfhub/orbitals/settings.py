"""Settings of the CASSCF baseline."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, TypeAdapter

from wfhub.schema import Schema

MAX_KEPT_DETERMINANTS, MAX_VIRTUALS = 200, 48
# Higher states would need diffuse d functions.
MAX_STATES = 8
BasisName = Annotated[str, Field(pattern=r"^[A-Za-z0-9+*(),_-]{1,40}$")]
Radial = Literal["exponential", "gaussian"]
_COUNT: TypeAdapter[int] = TypeAdapter(Annotated[int, Field(ge=0, le=MAX_VIRTUALS)])
# A union would put the names of its members into a message.
Virtuals = Annotated[
    int | Literal["auto"],
    BeforeValidator(lambda x: x if x == "auto" else _COUNT.validate_python(x)),
]


class OrbitalSettings(Schema):
    basis: BasisName | None = None
    radial: Radial = "exponential"
    active_electrons: int | None = Field(default=None, ge=1)
    active_orbitals: int | None = Field(default=None, ge=1)
    determinants: int = Field(default=20, ge=1, le=MAX_KEPT_DETERMINANTS)
    cutoff: float = Field(default=0.1, ge=0, le=1)
    virtuals: Virtuals = 0
    train_excitations: bool = True
    states: int = Field(default=1, ge=1, le=MAX_STATES)

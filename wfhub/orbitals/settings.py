"""Settings of the CASSCF baseline."""

from pydantic import Field

from wfhub.schema import Schema

MAX_KEPT_DETERMINANTS = 200


class OrbitalSettings(Schema):
    basis: str | None = Field(default=None, pattern=r"^[A-Za-z0-9+*(),_-]{1,40}$")
    active_electrons: int | None = Field(default=None, ge=1)
    active_orbitals: int | None = Field(default=None, ge=1)
    determinants: int = Field(default=20, ge=1, le=MAX_KEPT_DETERMINANTS)
    cutoff: float = Field(default=0.1, ge=0, le=1)

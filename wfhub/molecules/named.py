"""Names with parameters and ranges, such as H6:a=1.2:1.8:0.1,x=2.0."""

import contextlib
import itertools
import math
import re

import numpy as np
from jaxtyping import Float

from wfhub.errors import InputError, quoted
from wfhub.molecules.catalogue import look_up
from wfhub.molecules.elements import atomic_number
from wfhub.molecules.frames import Frame
from wfhub.molecules.geometry import BOHR_PER_UNIT
from wfhub.molecules.limits import MAX_COORDINATE, MAX_GEOMETRIES, MAX_TOTAL_ATOMS
from wfhub.molecules.numbers import parse_number
from wfhub.molecules.templates import ANGLES, Template

_STATE = ("charge", "spin")


def named_frames(text: str, unit: str | None) -> list[Frame] | None:
    """None if the text does not start with a name. The last parameter varies fastest."""
    name, colon, assignments = (part.strip() for part in text.partition(":"))
    if colon and re.match(r"[\\/]", assignments):
        return None  # a Windows path, where C is a drive
    template = look_up(name)
    if template is None:
        return None
    assignments, state = split_state(assignments)
    grids = _grids(template, assignments) if assignments or (colon and not state) else {}
    charge = state.get("charge", template.charge)
    spin = state.get("spin", _own_spin(template) if charge == template.charge else None)
    count = math.prod(map(len, grids.values()))
    if count > MAX_GEOMETRIES or count * len(template.symbols) > MAX_TOTAL_ATOMS:
        raise InputError(
            f"{quoted(text)} makes {count:,} geometries. The limits are {MAX_GEOMETRIES:,} "
            f"geometries and {MAX_TOTAL_ATOMS:,} atoms in all: use a coarser grid."
        )

    frames = []
    for values in itertools.product(*grids.values()):
        chosen = {
            key: value * (1 if key in ANGLES else BOHR_PER_UNIT[unit or "bohr"])
            for key, value in zip(grids, values, strict=True)
        }
        coords = template.place(**template.defaults | chosen)
        if not chosen and template.unparametrised:
            coords = template.unparametrised
        label = ",".join(f"{key}={value:.10g}" for key, value in (chosen | state).items())
        label = f"{template.name}:{label}" if label else template.name
        frames.append(Frame(template.symbols, coords, "bohr", charge, spin, label, label))
    return frames


def _own_spin(template: Template) -> int | None:
    """A molecule's name stands for its ground state's spin, whatever its parameters."""
    if template.spin is not None or len(template.symbols) == 1:
        return template.spin
    return (sum(map(atomic_number, template.symbols)) - template.charge) % 2


def split_state(assignments: str) -> tuple[str, dict[str, int]]:
    """The other assignments, and any `charge` and `spin`."""
    others, state = [], {}
    for assignment in assignments.split(","):
        key, _, value = (part.strip() for part in assignment.lower().partition("="))
        if key not in _STATE:
            others.append(assignment)
        elif key in state or not re.fullmatch("[-+]?[0-9]{1,3}", value):
            raise InputError(f"Give '{key}' once, as a whole number, not as {quoted(assignment)}.")
        else:
            state[key] = int(value)
    return ",".join(others), state


def parameters_of(name: str, coords: Float[np.ndarray, "atoms 3"]) -> dict[str, float]:
    """Those in a molecule's name, if that name really makes this geometry."""
    with contextlib.suppress(InputError, ValueError):
        [frame] = named_frames(name, None) or []
        if np.shape(frame.coords) == coords.shape and np.allclose(frame.coords, coords, atol=1e-6):
            pairs = re.findall(r"(\w+)=([^,]+)", frame.name or "")
            return {key: float(value) for key, value in pairs if key not in _STATE}
    return {}


def displacement(
    name: str, coords: Float[np.ndarray, "atoms 3"], key: str
) -> Float[np.ndarray, "atoms 3"]:
    """How the atoms move as one of `parameters_of` grows."""
    template, step = look_up(name.partition(":")[0]), 1e-4
    assert template
    values = template.defaults | parameters_of(name, coords)
    above, below = (template.place(**values | {key: values[key] + x}) for x in (step, -step))
    return (np.array(above) - np.array(below)) / (2 * step)


def _grids(template: Template, assignments: str) -> dict[str, list[float]]:
    grids: dict[str, list[float]] = {}
    for assignment in assignments.split(","):
        key, _, values = (part.strip() for part in assignment.lower().partition("="))
        if key not in template.defaults:
            takes = ", ".join([*template.defaults, *_STATE])
            raise InputError(
                f"{template.name} takes {takes}, not {quoted(key)}. Write NAME:key=value,..."
            )
        if key in grids:
            raise InputError(f"{template.name}: '{key}' is given twice.")
        grids[key] = _values(key, values)
    return grids


def _values(key: str, text: str) -> list[float]:
    parsed = [parse_number(part) for part in text.split(":")]
    numbers = [x for x in parsed if x is not None and abs(x) <= MAX_COORDINATE]
    if len(numbers) != len(parsed) or len(numbers) not in (1, 3):
        raise InputError(f"'{key}' must be a finite number or START:STOP:STEP, not {quoted(text)}.")
    if key not in ANGLES and min(numbers[:2]) <= 0:
        raise InputError(f"'{key}' is a length and must be positive, not {quoted(text)}.")
    if len(numbers) == 1:
        return numbers
    start, stop, step = numbers
    intervals = (stop - start) / step if step else -1
    if not 0 <= intervals < MAX_GEOMETRIES:
        raise InputError(
            f"The range {quoted(text)} must reach its end in under {MAX_GEOMETRIES:,} steps."
        )
    # The tolerance keeps STOP in, when rounding leaves it a hair beyond the last step.
    return [round(start + k * step, 10) for k in range(int(intervals + 1e-9) + 1)]

"""All that we want to know of a GPU, in parts of under eight minutes that each stand alone.

Nothing here imports JAX, which would hold on to the card.
"""

import itertools
import os
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.bench import Bench
from benchmarks.campaign.processes import CORES, Supervisor, Task

_OPTIMIZERS = ("kfac", "gauss-newton", "spring", "adam", "lbfgs")
_TINY = {"width": 4, "message_width": 2, "pair_width": 3, "rounds": 0, "vectors": 2}
_WIDE = {"width": 64, "message_width": 32, "pair_width": 32}


class Size(NamedTuple):
    """A case is a molecule, its base and its settings."""

    main_job: list[str]
    checked: list[dict[str, Any]]
    timed: list[dict[str, Any]]
    walkers: tuple[int, ...]
    deep: list[dict[str, Any]]
    stage: dict[str, Any]


def _case(molecule: str, base: str | None, **settings: Any) -> dict[str, Any]:
    return {"molecule": molecule, "base": base, "settings": settings}


FULL = Size(
    main_job=["--base", "h6-shared", "--molecule", "H10"],
    checked=[
        _case("H10", "h6-shared"),
        _case("water", "universal-3"),
        _case("HCl", "universal-3-ecp"),
    ],
    timed=[_case("H10", "h6-shared"), _case("water", None), _case("ethene", "universal-3")],
    walkers=(256, 1024, 4096),
    deep=[
        _case(name, None, ansatz={"determinants": count} | widths)
        for name, count, widths in itertools.product(("N2", "ethene"), (4, 16), ({}, _WIDE))
    ],
    stage={"walkers": 1024, "ansatz": _WIDE},
)
TOY = Size(
    main_job=["--base", "h6-shared", "--molecule", "H2", "--walkers", "64"],
    checked=[_case("LiH", None, ansatz=_TINY, ecp=True, orbitals={"determinants": 1})],
    timed=[_case("H2", None, ansatz=_TINY, optimizer={"name": "gauss-newton", "history": 64})],
    walkers=(32,),
    deep=[_case("H2", None, ansatz=_TINY, walkers=32)],
    stage={"walkers": 32, "molecules": ["He"], "distortions": {"copies": 0}},
)


def checks(supervisor: Supervisor, size: Size) -> None:
    # Alone, since it is timed. It fills the cache for the task that is killed.
    supervisor.run([Task("checks.main_job", {"flags": size.main_job})], seconds=200)
    tasks = [Task("checks.kill_and_resume", {"flags": size.main_job}), Task("checks.doctor", {})]
    tasks += [Task("checks.values", case) for case in size.checked]
    tasks += [
        Task("checks.update", case | {"optimizer": name})
        for name, case in itertools.product(_OPTIMIZERS, size.checked)
    ]
    supervisor.run(tasks, memory=0.2)


def speed(supervisor: Supervisor, size: Size) -> None:
    tasks = [
        Task("speed.steps", case | {"walkers": walkers})
        for walkers, case in itertools.product(size.walkers, size.timed)
    ]
    tasks += [Task("speed.chunks", case | {"walkers": size.walkers[-1]}) for case in size.timed]
    middle = size.walkers[len(size.walkers) // 2]
    tasks += [Task("speed.beside_folx", case | {"walkers": middle}) for case in size.timed]
    supervisor.run(tasks)


def depth(supervisor: Supervisor, size: Size) -> None:
    tasks = [Task("training.deep", case) for case in size.deep]
    supervisor.run(tasks, memory=0.85 / len(tasks))


def orbitals(supervisor: Supervisor, size: Size) -> None:
    """The stage's CASSCF, into the cache. It needs no GPU, so it can be done beforehand."""
    shares = [{"settings": size.stage, "share": k, "shares": CORES} for k in range(CORES)]
    supervisor.run([Task("training.solve_orbitals", share) for share in shares])


def stage(supervisor: Supervisor, size: Size) -> None:
    orbitals(supervisor, size)
    supervisor.run([Task("training.stage", {"settings": size.stage})])


PARTS = {"checks": checks, "speed": speed, "depth": depth, "stage": stage}


def campaign(bench: Bench) -> None:
    parts, names, failed = PARTS | {"orbitals": orbitals}, bench.only or list(PARTS), []
    if set(names) - parts.keys():
        raise SystemExit(f"The parts are {', '.join(parts)}.")
    if "stage" in names and (bench.folder / "base").exists():
        raise SystemExit(f"{bench.folder / 'base'} is never overwritten. Choose another --folder.")
    with tempfile.TemporaryDirectory() as scratch:
        os.environ.setdefault("WFHUB_CACHE", f"{scratch}/cache")
        for name in names:
            supervisor = Supervisor(name, bench.folder, Path(scratch), bench.quick)
            parts[name](supervisor, TOY if bench.quick else FULL)
            failed += supervisor.failed
    if failed:
        raise SystemExit("\n".join(["These failed:", *failed]))

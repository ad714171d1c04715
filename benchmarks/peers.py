"""Other programs against wfhub by wall time. Start-up counts for both, and evaluations do not.

`fixed_nodes` compares their projections instead. Each peer gets an environment of its own in the
folder. At toy size, only wfhub's side runs.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from pyscf import gto, scf

import wfhub
from benchmarks.bench import Bench, milli, print_table
from wfhub.settings.recipes import inline

# DeepQMC installs from PyPI only with these old versions, which have no builds for a later Python.
_PYTHONS = {"deepqmc": "python3.12", "pyqmc": sys.executable}
_DEEPQMC = """deepqmc==1.2.0 jax==0.4.35 jaxlib==0.4.35 kfac-jax==0.0.6 dm-haiku==0.0.13
folx==0.2.31 hydra-core==1.3.2 optax==0.2.3 chex==0.1.87 numpy<2 scipy<1.15 setuptools<80"""
# For a CPU: a smaller network and batch, folx, XLA's older runtime, and a device for each core.
_OVERRIDES = """task.electron_batch_size=256 +task.max_eq_steps=20 ansatz.n_determinants=4
ansatz.omni_factory.embedding_dim=64 ansatz.omni_factory.gnn_factory.two_particle_stream_dim=16
hamil=qc_forward_laplacian"""
_XLA = f"--xla_cpu_use_thunk_runtime=false --xla_force_host_platform_device_count={os.cpu_count()}"
_Rows = list[tuple[str, dict[str, Any]]]


def deepqmc(bench: Bench) -> None:
    words = ["--atoms", "10", "--marks", "3600", "--eval-steps", "700", *_OVERRIDES.split()]
    theirs = _peer(bench, "deepqmc", _DEEPQMC, "DeepQMC", words, {"XLA_FLAGS": _XLA})
    job = "finetune --base h6-shared --molecule H10 --eval-samples 100000"
    _report(theirs + _ours(bench, job, (32, 500)))


def _pyqmc(bench: Bench, label: str, *numbers: int) -> _Rows:
    water = wfhub.Molecule.load("water")
    words = [inline(water.symbols, water.coords.tolist()), *map(str, numbers)]
    return _peer(bench, "pyqmc", "pyqmc==0.8.1", label, words, {"OMP_NUM_THREADS": "1"})


def pyqmc(bench: Bench) -> None:
    theirs = [x for n in (2, 3) for x in _pyqmc(bench, f"PyQMC, {n}-body Jastrow", 12, n)]
    _report(
        theirs + _ours(bench, "train --molecule water --ecp --eval-samples 20000", (16, 32, 64))
    )


def fixed_nodes(bench: Bench) -> None:
    """DMC on water with Hartree-Fock's nodes. Each program trains a Jastrow factor of its own."""
    molecule = wfhub.Molecule.load("H2" if bench.quick else "water")
    mol = gto.M(
        atom=inline(molecule.symbols, molecule.coords.tolist()),
        unit="bohr",
        basis={"O": "ccecp-cc-pvtz", "H": "cc-pvtz"},
        ecp={"O": "ccecp"},
        verbose=0,
    )
    mean_field = scf.RHF(mol).run()
    run = bench.run(
        "fixed-nodes",
        wfhub.finetune,
        "h6-shared" if bench.quick else "universal-2-ecp",
        orbitals=mean_field,
        reinit="backflow",
        freeze="backflow",
        steps=256,
        settings={"sharing": "all"},
    )
    _require_nodes_of(mean_field, run.wavefunction)
    ours = wfhub.project(run, precision=0.1 if bench.quick else 7e-4).result
    theirs = _pyqmc(bench, "PyQMC, DMC", 6, 2, 100)[-2:]
    rows = {"wfhub": [(ours[x], ours[f"{x}_error"]) for x in ("energy", "projected_energy")]}
    if theirs:
        rows["PyQMC"] = [(x["energy"], x["energy_error"]) for _, x in theirs]
    exact = ours["reference"]["energy"]
    print_table(
        ["Program", "Above the reference (mHa)", "Projected"],
        ([name, *(milli(x - exact, bar) for x, bar in own)] for name, own in rows.items()),
    )


def _require_nodes_of(mean_field: Any, psi: wfhub.Wavefunction) -> None:
    points = np.asarray(psi.sample(2000))
    values = mean_field.mol.eval_gto("GTOval", points.reshape(-1, 3).astype(float))
    values = values @ mean_field.mo_coeff[:, mean_field.mo_occ > 0]
    signs = np.linalg.slogdet(values.reshape(len(points), 2, -1, values.shape[1])).sign.prod(1)
    if abs(np.mean(signs * jax.vmap(psi)(points)[0])) < 0.998:
        raise SystemExit("The wavefunction does not have the nodes of Hartree-Fock.")


def _peer(
    bench: Bench, name: str, pins: str, label: str, words: list[str], variables: dict[str, str]
) -> _Rows:
    if bench.quick:
        return []
    python, saved = bench.folder / name / "bin" / "python", bench.folder / f"{label}.jsonl"
    if not python.exists():
        subprocess.run([_PYTHONS[name], "-m", "venv", bench.folder / name], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *pins.split()], check=True)
    if not saved.exists():
        command: list[Any] = [python, "-P", Path(__file__).with_name(f"in_{name}.py"), *words]
        saved.write_bytes(subprocess.check_output(command, env=os.environ | variables))
    return [(label, json.loads(line)) for line in saved.read_text().splitlines()]


def _ours(bench: Bench, job: str, budgets: tuple[int, ...]) -> _Rows:
    rows = []
    for steps in (4,) if bench.quick else budgets:
        words = ("finetune --molecule H2 --eval-samples 256" if bench.quick else job).split()
        command = [sys.executable, "-m", "wfhub", *words, "--steps", str(steps), "--json"]
        with tempfile.TemporaryDirectory() as cache:
            variables, began = (
                os.environ | ({} if bench.quick else {"WFHUB_CACHE": cache}),
                time.monotonic(),
            )
            pipes: dict[str, Any] = {
                "stdout": subprocess.PIPE,
                "stderr": subprocess.PIPE,
                "text": True,
            }
            with subprocess.Popen(command, cwd=cache, env=variables, **pipes) as process:
                assert process.stderr and process.stdout
                [trained] = [time.monotonic() - began for x in process.stderr if "Evaluating" in x]
                rows.append(
                    (f"wfhub, {steps} steps", json.load(process.stdout) | {"seconds": trained})
                )
    return rows


def _report(rows: _Rows) -> None:
    reference = rows[-1][1]["reference"]["energy"]
    cells = (
        [label, round(x["seconds"]), milli(x["energy"] - reference, x["energy_error"])]
        for label, x in rows
    )
    print_table(["Program", "Seconds", "Above the reference (mHa)"], cells)

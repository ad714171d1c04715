"""Optimise a Slater-Jastrow in PyQMC. Runs in PyQMC's environment; `peers.py` starts it.

Prints a JSON line for each iteration, and last a longer evaluation with frozen parameters.
With a time for diffusion, the orbitals stay Hartree-Fock's, and the last line is DMC's.
"""

import json
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor

WALKERS, EVALUATION_BLOCKS = 1000, 30
TIME_STEP, BLOCK_TIME, SETTLING_TIME, GROUPS = 0.02, 0.1, 4, 20


def main(atoms: str, iterations: int, bodies: int, diffusion_time: int = 0) -> None:
    began = time.monotonic()
    # Imported here because start-up counts.
    import numpy as np
    import pyqmc.api as qmc
    from pyqmc.wftools import generate_jastrow, generate_jastrow3
    from pyscf import gto, scf

    np.random.seed(0)
    basis = {"O": "ccecp-cc-pvtz", "H": "cc-pvtz"}
    mol = gto.M(atom=atoms, unit="bohr", basis=basis, ecp={"O": "ccecp"}, verbose=0)
    factors = [generate_jastrow, generate_jastrow3][: bodies - 1]
    slater = {"optimize_orbitals": not diffusion_time}
    wf, free = qmc.generate_wf(mol, scf.RHF(mol).run(), factors, [{} for _ in factors], slater)
    walkers, gradient = qmc.initial_guess(mol, WALKERS), qmc.gradient_generator(mol, wf, free)
    cores = len(os.sched_getaffinity(0))

    def report(seconds: float, energy: float, error: float) -> None:
        row = {"seconds": seconds, "energy": energy, "energy_error": error}
        print(json.dumps(row), file=sys.__stdout__, flush=True)

    def reseed() -> None:
        np.random.seed(os.getpid())

    with ProcessPoolExecutor(cores, initializer=reseed) as client:
        shared = {"client": client, "npartitions": cores}
        for iteration in range(iterations):
            # An iteration measures the parameters that it starts from.
            seconds = time.monotonic() - began
            walkers = qmc.vmc(wf, walkers, nblocks=1 if iteration else 10, **shared)[1]
            none = {"nblocks": 1, "nsteps_per_block": 1}
            wf, [row] = qmc.line_minimization(
                wf, walkers, gradient, max_iterations=1, warmup_options=none, **shared
            )
            report(seconds, float(row["energy"]), float(row["energy_error"]))
        seconds, energy = time.monotonic() - began, {"energy": qmc.EnergyAccumulator(mol)}
        blocks = qmc.vmc(wf, walkers, nblocks=EVALUATION_BLOCKS + 2, accumulators=energy, **shared)
        means = blocks[0]["energytotal"][2:]
        report(seconds, means.mean(), means.std(ddof=1) / np.sqrt(len(means)))
        if diffusion_time:
            count, skipped = (round(x / BLOCK_TIME) for x in (diffusion_time, SETTLING_TIME))
            how = {"tstep": TIME_STEP, "nblocks": skipped + count, "accumulators": energy}
            rows = qmc.rundmc(wf, blocks[1], **how, **shared)[0]
            groups = np.array_split(np.arange(skipped, skipped + count), GROUPS)
            means = [np.average(rows["energytotal"][k], weights=rows["weight"][k]) for k in groups]
            report(time.monotonic() - began, np.mean(means), np.std(means, ddof=1) / GROUPS**0.5)


if __name__ == "__main__":
    sys.stdout = sys.stderr  # PyQMC prints its progress
    main(sys.argv[1], *map(int, sys.argv[2:]))

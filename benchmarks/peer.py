"""DeepQMC against wfhub on a hydrogen chain, by wall time, start-up included on both sides.

Both start with empty caches. The final evaluations are measurements, and count for neither.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from common import print_header, print_row

from wfhub import Molecule
from wfhub.molecules.references import reference_for

# DeepQMC installs from PyPI only with these old versions.
PINS = """deepqmc==1.2.0 jax==0.4.35 jaxlib==0.4.35 kfac-jax==0.0.6 dm-haiku==0.0.13 folx==0.2.31
hydra-core==1.3.2 optax==0.2.3 chex==0.1.87 numpy<2 scipy<1.15 setuptools<80"""
# For a CPU: a smaller network and batch, folx, XLA's older runtime, and a device for each core.
OVERRIDES = [
    "task.electron_batch_size=256",
    "+task.max_eq_steps=20",
    "ansatz.n_determinants=4",
    "ansatz.omni_factory.embedding_dim=64",
    "ansatz.omni_factory.gnn_factory.two_particle_stream_dim=16",
    "hamil=qc_forward_laplacian",
]
EVAL_STEPS = 700  # For an error bar of 0.5 mHa on H10.
XLA_FLAGS = (
    f"--xla_cpu_use_thunk_runtime=false --xla_force_host_platform_device_count={os.cpu_count()}"
)


def run_deepqmc(environment: Path, atoms: int, marks: list[str]) -> str:
    python = environment / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *PINS.split()], check=True)
    runner = Path(__file__).with_name("deepqmc_runner.py")
    command = [python, runner, "--atoms", str(atoms), "--marks", *marks]
    command += ["--eval-steps", str(EVAL_STEPS), *OVERRIDES]
    return subprocess.check_output(command, env=os.environ | {"XLA_FLAGS": XLA_FLAGS}, text=True)


def run_wfhub(molecule: str, steps: str) -> dict[str, Any]:
    command = [
        sys.executable,
        "-m",
        "wfhub",
        "finetune",
        "--base",
        "h6-shared",
        "--molecule",
        molecule,
        "--json",
    ]
    command += [] if steps == "default" else ["--steps", steps, "--eval-samples", "100000"]
    with tempfile.TemporaryDirectory() as folder:
        began = time.monotonic()
        environment = os.environ | {"WFHUB_CACHE": folder}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen(command, cwd=folder, env=environment, text=True, **pipes) as process:
            trained = [time.monotonic() - began for line in process.stderr if "Evaluating" in line]
            return json.loads(process.stdout.read()) | {"seconds": trained[0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--atoms", type=int, choices=(6, 10), default=10)
    parser.add_argument("--marks", nargs="+", default=["3600"], help="DeepQMC's seconds")
    parser.add_argument("--steps", nargs="+", default=["500", "default"], help="wfhub's budgets")
    parser.add_argument(
        "--folder",
        type=Path,
        default=Path("runs/peer"),
        help="DeepQMC's environment and results; those found are reused",
    )
    args = parser.parse_args()

    molecule, saved = f"H{args.atoms}", args.folder / f"H{args.atoms}-{'-'.join(args.marks)}.jsonl"
    if not saved.exists():
        saved.write_text(run_deepqmc(args.folder / "env", args.atoms, args.marks))
    rows = [("DeepQMC", json.loads(line)) for line in saved.read_text().splitlines()]
    rows += [("wfhub", run_wfhub(molecule, steps)) for steps in args.steps]

    reference = reference_for(Molecule.load(molecule)).energy
    print_header("Molecule", "Program", "Seconds", "Local energies", "Above MRCI (mHa)")
    for program, row in rows:
        error = f"{1000 * (row['energy'] - reference):.1f} ± {1000 * row['energy_error']:.1f}"
        print_row(molecule, program, f"{row['seconds']:.0f}", f"{row['training_samples']:,}", error)


if __name__ == "__main__":
    main()

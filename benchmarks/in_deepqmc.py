"""Train DeepQMC on a hydrogen chain. Runs in DeepQMC's environment; `peers.py` starts it.

Prints one JSON line per mark: a frozen-weight evaluation of the state reached at that time.
"""

import argparse
import contextlib
import json
import sys
import tempfile
import threading
import time
from typing import Any


class Clock(threading.Thread):
    """Wall time that stands still while the process is suspended."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.seconds = 0.0

    def run(self) -> None:
        while True:
            before = time.monotonic()
            time.sleep(0.05)
            tick = time.monotonic() - before
            self.seconds += tick if tick < 1 else 0


class OutOfTime(Exception):
    pass


def main() -> None:
    clock = Clock()
    clock.start()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--atoms", type=int, required=True)
    parser.add_argument("--marks", type=float, nargs="+", required=True, help="seconds")
    parser.add_argument("--eval-steps", type=int, required=True)
    parser.add_argument("overrides", nargs="*", help="Hydra overrides")
    args = parser.parse_args()

    # Imported here because start-up counts.
    import deepqmc.app
    import hydra
    import jax
    import numpy as np
    from deepqmc.train import train
    from omegaconf import OmegaConf

    with hydra.initialize_config_module("deepqmc.conf", version_base=None):
        config = hydra.compose("config", ["task.workdir=unused", *args.overrides])
    config.hamil.mol.coords = [[1.8 * i, 0.0, 0.0] for i in range(args.atoms)]
    config.hamil.mol.charges = [1] * args.atoms
    config.hamil.mol.unit = "bohr"
    task = OmegaConf.to_object(config)["task"]
    task = hydra.utils.instantiate(task, _partial_=True, _convert_="all").keywords
    task["ansatz"] = deepqmc.app.instantiate_ansatz(task["hamil"], task["ansatz"])
    snapshots: list[tuple[float, int, Any]] = []
    energies: list[np.ndarray] = []

    class Log:
        def __init__(self, *_: object, **__: object) -> None:
            energies.clear()

        def close(self) -> None:
            pass

    class Recorder(Log):
        """Stands in for DeepQMC's HDF5 log, in memory."""

        def update(self, data: dict) -> None:
            energies.append(np.asarray(data["local_energy/samples"], float).ravel())
            if len(energies) % 50 == 0:
                recent = np.mean(energies[-50:])
                print(f"{clock.seconds:.0f} s {len(energies)} {recent:.4f}", file=sys.stderr)

    class Snapshots(Log):
        """Stands in for DeepQMC's checkpoints, and keeps the state at each mark."""

        def update(self, step: int, state: Any, *_: object) -> None:
            if clock.seconds >= args.marks[len(snapshots)]:
                frozen = jax.tree.map(lambda x: x.copy(), state._replace(opt=None))
                snapshots.append((clock.seconds, step, frozen))
            if len(snapshots) == len(args.marks):
                raise OutOfTime

    with tempfile.TemporaryDirectory() as folder:
        task |= {"workdir": folder, "h5_logger_constructor": Recorder}
        with contextlib.suppress(OutOfTime):
            train(**task | {"steps": 10**7, "chkpt_constructor": Snapshots})
        for seconds, step, state in snapshots:
            train(**task | {"steps": args.eval_steps, "opt": None, "train_state": state})
            walker_means = np.mean(energies, axis=0)
            row = {
                "seconds": seconds,
                "training_samples": step * task["electron_batch_size"],
                "energy": walker_means.mean(),
                "energy_error": walker_means.std(ddof=1) / np.sqrt(walker_means.size),
            }
            print(json.dumps(row), flush=True)


if __name__ == "__main__":
    main()

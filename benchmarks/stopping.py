"""What training as long again gains, after a default run has stopped by itself."""

import argparse
import itertools
import tempfile
from pathlib import Path

from common import print_header, print_row

import wfhub
from wfhub.progress import stopwatch
from wfhub.runs.folder import RunFolder
from wfhub.runs.job import Job
from wfhub.runs.run import trained
from wfhub.training.trainer import Stream

MOLECULES = ["H2", "H3+", "H4", "H6", "H8", "He", "Li", "LiH", "Be", "B"]
ROUNDS = 100


def measure(molecule: str, path: Path) -> None:
    run = wfhub.finetune(molecule=molecule, eval_samples=256, out=path)
    megabytes = sum(file.stat().st_size for file in path.iterdir()) / 1e6
    manifest, baselines, stopped, history = trained(RunFolder(path))
    job = Job(manifest.with_settings({"auto_stop": False}), baselines, stopwatch())
    job.restore(stopped, history)
    job.train(2 * stopped.step)
    gains = job.trainer.differences(job.state, 0, Stream.GAIN, job.state.best(0), [stopped.best(0)])
    [gain] = next(itertools.islice(gains, ROUNDS - 1, None))
    print_row(
        molecule,
        run.result["base"],
        stopped.step,
        run.result["stopped_by"],
        f"{1000 * stopped.milestones[-1].gain:.2f}",
        f"{1000 * gain.value:.2f} ± {1000 * gain.error:.2f}",
        f"{megabytes:.1f}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("molecules", nargs="*", default=MOLECULES)
    molecules = parser.parse_args().molecules
    print_header("Molecule", "Base", "Steps", "Ending", "Last gain", "Next (mHa)", "Folder (MB)")
    for molecule in molecules:
        with tempfile.TemporaryDirectory() as folder:
            measure(molecule, Path(folder))


if __name__ == "__main__":
    main()

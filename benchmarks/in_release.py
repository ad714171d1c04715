"""A default run that is given so many seconds. Any release can import this; `speed.py` starts it.

Prints the run's folder, and the seconds from the start of the process to the end of training.
"""

import json
import sys
import time


def main(molecule: str, seed: int, allowed: float) -> None:
    began, ends = time.monotonic(), []
    import wfhub  # here, because start-up counts

    def is_late(_: object) -> bool:
        ends.append(time.monotonic() - began)
        return ends[-1] > allowed

    run = wfhub.finetune("universal-2", molecule, seed=seed, eval_samples=256, callback=is_late)
    print(json.dumps([str(run.path), ends[-1]]))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]))

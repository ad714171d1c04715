"""What SLURM's variables say of this task."""

import os
import re


def is_one_of_several() -> bool:
    """Only `srun` counts, and not with --pty, where the other tasks run no command of ours."""
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS", "1")
    return tasks != "1" and "SLURM_PTY_PORT" not in os.environ


def own_gpus() -> list[int] | None:
    """This task's share of the GPUs that it sees. JAX would take only number SLURM_LOCALID."""
    listed = os.environ.get("CUDA_VISIBLE_DEVICES", "")
    if not listed or "JAX_LOCAL_DEVICE_IDS" in os.environ:
        return None
    visible, tasks = len(listed.split(",")), _tasks_on_this_node()
    per_task = os.environ.get("SLURM_TRES_PER_TASK", "")
    if "SLURM_GPUS_PER_TASK" in os.environ or "gpu" in per_task or visible < tasks:
        return list(range(visible))  # SLURM shows each task its own
    each, place = visible // tasks, int(os.environ.get("SLURM_LOCALID", "0"))
    return list(range(place * each, (place + 1) * each))


def _tasks_on_this_node() -> int:
    """From a list such as 4(x2),3."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "1"))
    counts = [int(tasks) for tasks, repeats in runs for _ in range(int(repeats or 1))]
    return counts[int(os.environ.get("SLURM_NODEID", "0")) % len(counts)]

"""Stops each public call where it would set the process up. JAX must not have started by then."""

import shutil
from pathlib import Path

import jax

import wfhub
from wfhub.runtime import cluster

FORMATS = Path(__file__).with_name("formats")


class SetUp(BaseException):
    pass


def stop():
    raise SetUp


CALLS = {
    "load_base": ["h6-shared"],
    "list_bases": [],
    "load_run": ["v2/run"],
    "finetune": ["h6-shared", "H2"],
    "train": ["H2"],
    "scan": ["h6-shared", "H2:r=1.4:1.6:0.2"],
    "relax": ["h6-shared", "H2"],
    "reaction": ["H2 -> 2 H"],
    "compare": ["h6-shared", "H2"],
    "pretrain": ["recipe.toml"],
    "resume": ["v1/run"],
    "evaluate": ["v2/run"],
    "density": ["v2/run"],
    "doctor": [],
}

if __name__ == "__main__":
    shutil.copytree(FORMATS, ".", dirs_exist_ok=True)
    cluster.tune_process = stop
    for count, (name, arguments) in enumerate(CALLS.items(), 3):
        try:
            getattr(wfhub, name)(*arguments)
            outcome = "returned"
        except SetUp:
            outcome = "set up"
        jax.config.update("jax_num_cpu_devices", count)  # refused once JAX has started
        print(name, outcome, flush=True)

import os

import jax
import pytest
from hypothesis import settings

import wfhub

# Two devices on any machine, so that sharding is always under test.
jax.config.update("jax_num_cpu_devices", 2)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["WFHUB_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield


@pytest.fixture(scope="session")
def h2_run(private_cache, tmp_path_factory):
    """Tests that change a run must copy it first."""
    return wfhub.train("H2", steps=500, eval_samples=100_000, out=tmp_path_factory.mktemp("h2"))

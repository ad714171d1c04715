import os

import jax
import pytest
from huggingface_hub import constants
from hypothesis import settings

import wfhub

# Most of the tests' time is compiling, and half of that would be unrolling loops.
os.environ["XLA_FLAGS"] = "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling"
# Two devices on any machine, so that sharding is always under test.
jax.config.update("jax_num_cpu_devices", 2)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """The workers share it, so that each kernel is compiled once."""
    own = tmp_path_factory.getbasetemp()
    os.environ["WFHUB_CACHE"] = str(
        (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "cache"
    )


@pytest.fixture(autouse=True)
def scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def no_real_hub(tmp_path_factory, monkeypatch):
    """No test sees the user's token or cache, and only the `hub` fixture goes online."""
    home = tmp_path_factory.getbasetemp() / "no-hub"
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(home))
    monkeypatch.setattr(constants, "HF_TOKEN_PATH", str(home / "token"))
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_TELEMETRY", True)
    monkeypatch.setenv("HF_HUB_DISABLE_TELEMETRY", "1")
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "2")
    for name in ("HF_TOKEN", "HUGGING_FACE_HUB_TOKEN"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield


@pytest.fixture(scope="session")
def h2_run(private_cache, tmp_path_factory):
    """Tests that change a run must copy it first."""
    return wfhub.train("H2", steps=500, eval_samples=100_000, out=tmp_path_factory.mktemp("h2"))

import os
from pathlib import Path

import jax
import numpy as np
import pytest

# Most of the suite's time is compilation. So it compiles lightly, with the quick emitters that JAX
# 0.10 still has, and each program once for all its processes.
FLAGS = ["--xla_backend_optimization_level=1"]
FLAGS += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *FLAGS])
CACHE = {
    "jax_compilation_cache_dir": str(Path(__file__).parents[1] / ".pytest_cache" / "jax"),
    "jax_persistent_cache_min_compile_time_secs": 0,
}
for name, value in CACHE.items():
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def accelerated(monkeypatch):
    """Runs take the accelerator's form of the loop."""
    monkeypatch.setenv("JAXTEMPER_LOOP", "accelerator")


@pytest.fixture
def pymbar():
    # pymbar turns on float64 for the whole process, which would change every later test.
    before = jax.config.jax_enable_x64
    try:
        yield pytest.importorskip("pymbar")
    finally:
        jax.config.update("jax_enable_x64", before)


@pytest.fixture(scope="session")
def _compilations():
    seen = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: seen.append(event) if "backend_compile" in event else None
    )
    return seen


@pytest.fixture
def compilations(_compilations):
    """A list that grows by one whenever XLA compiles."""
    jax.jit(lambda x: x)(np.zeros(1, np.float32))
    assert _compilations, "JAX no longer reports compilation under this name"
    _compilations.clear()
    return _compilations


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    # On its first import of a day ArviZ writes a stamp, and two workers that race for it fail.
    if getattr(session.config.option, "numprocesses", None):
        import arviz  # noqa: F401

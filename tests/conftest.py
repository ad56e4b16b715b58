import os

import jax
import pytest

# Most of the suite's time is compilation, so it compiles lightly.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=1"


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield

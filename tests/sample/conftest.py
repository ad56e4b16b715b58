import pytest
from wells import run


@pytest.fixture(scope="module")
def clean():
    return run()

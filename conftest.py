"""Settings for the tests and for the examples in docstrings."""

from importlib.util import find_spec

import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import pylops_pdmm as pp
from pylops_pdmm._engine.kernels import engine

#: These modules cannot be imported without Numba.
collect_ignore = (
    []
    if find_spec("numba")
    else [
        f"pylops_pdmm/{layer}/compiled"
        for layer in ("_engine/kernels", "_instruments/ptychography")
    ]
)

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--engine", choices=["auto", "numba", "numpy"], default="auto")


def pytest_configure(config):
    pp.use_engine(config.getoption("engine"))
    engine._WORTH_WAITING = 0  # No test is to depend on what the cache holds.


@pytest.fixture(autouse=True)
def _names(doctest_namespace):
    doctest_namespace.update(np=np, pp=pp)

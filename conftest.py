"""Settings for the tests and for the examples in docstrings."""

import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import pylops_pdmm as pp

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


@pytest.fixture(autouse=True)
def _names(doctest_namespace):
    doctest_namespace.update(np=np, pp=pp)

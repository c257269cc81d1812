import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from reference import coded_problem

import pylops_pdmm as pp
from pylops_pdmm.__main__ import main


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_unlit_borders_are_cropped_and_the_phase_is_cyclic():
    Op, y, _, b = pp.datasets.ptychography(48, 16)
    ax = pp.plotting.phase(pp.blind_pdmm(Op, y, niter=2, background=b))
    assert 1 < ax.get_xlim()[0] < ax.get_xlim()[1] < 46
    assert ax.images[0].get_clim() == (-np.pi, np.pi)
    assert ax.images[0].get_cmap().name == "twilight"


def test_curves():
    Op, y, _, _ = coded_problem()
    result = pp.pdmm(Op, y, reg=pp.TV("auto"))
    assert pp.plotting.weight_curve(result).lines[1].get_xdata()[0] == result.weight
    assert len(pp.plotting.convergence({"one": result, "two": result}).lines) == 2
    assert pp.plotting.magnitude([3j, -4]).lines[0].get_ydata().tolist() == [3, 4]
    with pytest.raises(ValueError, match="auto"):
        pp.plotting.weight_curve(pp.pdmm(Op, y))
    with pytest.raises(ValueError, match="slice"):
        pp.plotting.magnitude(y)


def test_importing_the_package_loads_no_plotting_or_mpi():
    code = "import sys, pylops_pdmm; assert not {'matplotlib', 'mpi4py'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main([])
    assert "NRMSE 6." in capsys.readouterr().out
    assert plt.imread("cameraman.png").shape[1] == 1050

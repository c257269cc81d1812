"""Measured scans, without a probe."""

import bz2
import io

import numpy as np
import pytest
from reference import measured, never_rises

import pylops_pdmm as pp

EVERYTHING = {"background": "pattern", "refine": ("positions", "brightness")}


@pytest.mark.slow
def test_the_far_field_star():
    file = np.load(io.BytesIO(bz2.decompress(measured("siemens-star-small.npz.bz2").read_bytes())))
    y, positions = file["data"][0], file["scan"][0]
    Op = pp.Ptychography(pp.guess_probe(y, positions), positions, dtype="complex64")
    result = pp.blind_pdmm(Op, y, niter=25, **EVERYTHING)
    assert never_rises(result)
    assert result.deviance < 0.9


@pytest.mark.slow
def test_the_near_field_star():
    scan = pp.read_cxi(measured("PETRAIII_P25_Near_Field_Ptycho.cxi"))
    result = pp.blind_pdmm(
        scan.near_field(3.65e-3), scan.counts, niter=80, valid=scan.valid, **EVERYTHING
    )
    assert never_rises(result)
    assert result.deviance < 5


def test_a_file_without_a_scan():
    with pytest.raises(ValueError, match="holds no scan"):
        pp.read_cxi(measured("minimal.cxi"))

"""Recover a signal or an image from photon counts, ``y ~ Poisson(abs(A x)**2 + b)``.

Begin with ``help(pylops_pdmm.pdmm)``. The manual is the folder ``docs`` of the source, and can be
read as plain text.
"""

from importlib.metadata import version as _version

from . import datasets, plotting
from ._backend.threads import limit_threads
from ._data.detector import Detector
from ._diagnostics.bound import cramer_rao
from ._diagnostics.errors import (
    ErrorCallback,
    align_phase,
    autocorrelation_error,
    nrmse,
    remove_phase_ramp,
)
from ._diagnostics.fit import Fit, goodness_of_fit
from ._diagnostics.resolution import RingCorrelation, fourier_ring_correlation
from ._initialization.spectral import spectral_init
from ._kernels.engine import use_engine
from ._model.request import ShrinkWrap
from ._model.simulation import simulate_counts
from ._operators.binning import Binning
from ._operators.fresnel import Fresnel
from ._operators.masked_fft import MaskedFFT
from ._operators.parametrised import Parametrised
from ._operators.zernike import Zernike
from ._priors.learnt import Denoiser, NonLocal
from ._priors.regularisers import L1, L2, TV, Wavelet
from ._ptychography.blind import BlindPDMM, blind_pdmm
from ._ptychography.fourier.operator import FourierPtychography
from ._ptychography.probe_guess import guess_probe
from ._ptychography.ptychography import Ptychography
from ._ptychography.reading import read_scan
from ._ptychography.stem.scan import stem_scan
from ._results.result import BlindResult, Result
from ._results.saving import load
from ._solvers.admm import ADMM, admm
from ._solvers.gerchberg_saxton import GerchbergSaxton, gerchberg_saxton
from ._solvers.pdmm import PDMM, pdmm
from ._solvers.preparation import initial_guess, select_weight
from ._solvers.quadratic_mm import QuadraticMM, quadratic_mm
from ._solvers.wirtinger_flow import WirtingerFlow, wirtinger_flow
from ._stages.search import WeightSearch
from .cxi import Scan, read_cxi

__version__ = _version("pylops-pdmm")

__all__ = [
    "ADMM",
    "L1",
    "L2",
    "PDMM",
    "TV",
    "Binning",
    "BlindPDMM",
    "BlindResult",
    "Denoiser",
    "Detector",
    "ErrorCallback",
    "Fit",
    "FourierPtychography",
    "Fresnel",
    "GerchbergSaxton",
    "MaskedFFT",
    "NonLocal",
    "Parametrised",
    "Ptychography",
    "QuadraticMM",
    "Result",
    "RingCorrelation",
    "Scan",
    "ShrinkWrap",
    "Wavelet",
    "WeightSearch",
    "WirtingerFlow",
    "Zernike",
    "admm",
    "align_phase",
    "autocorrelation_error",
    "blind_pdmm",
    "cramer_rao",
    "datasets",
    "fourier_ring_correlation",
    "gerchberg_saxton",
    "goodness_of_fit",
    "guess_probe",
    "initial_guess",
    "limit_threads",
    "load",
    "nrmse",
    "pdmm",
    "plotting",
    "quadratic_mm",
    "read_cxi",
    "read_scan",
    "remove_phase_ramp",
    "select_weight",
    "simulate_counts",
    "spectral_init",
    "stem_scan",
    "use_engine",
    "wirtinger_flow",
]

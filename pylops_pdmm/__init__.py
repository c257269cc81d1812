"""Recover a signal or an image from photon counts, ``y ~ Poisson(abs(A x)**2 + b)``.

Begin with ``help(pylops_pdmm.pdmm)``. The manual is the folder ``docs`` of the source, and can be
read as plain text.
"""

import importlib
from importlib.metadata import version as _version
from typing import TYPE_CHECKING

from . import _launch as _launch
from . import datasets
from ._engine.data.detector import Detector
from ._engine.kernels.engine import use_engine
from ._engine.machine.threads import limit_threads
from ._engine.operators.binning import Binning
from ._engine.operators.masked_fft import MaskedFFT
from ._engine.operators.parametrised import Parametrised
from ._engine.operators.zernike import Zernike
from ._problem.model.simulation import simulate_counts
from ._problem.priors.learnt import Denoiser, NonLocal
from ._problem.priors.regularisers import L1, L2, TV, Wavelet
from ._problem.priors.shrink_wrap import ShrinkWrap
from ._solvers.admm import ADMM, admm
from ._solvers.diagnostics.bootstrap import bootstrap
from ._solvers.diagnostics.bound import cramer_rao
from ._solvers.diagnostics.errors import (
    ErrorCallback,
    align_phase,
    autocorrelation_error,
    nrmse,
    remove_phase_ramp,
)
from ._solvers.diagnostics.fit import Fit, goodness_of_fit
from ._solvers.diagnostics.resolution import RingCorrelation, fourier_ring_correlation
from ._solvers.gerchberg_saxton import GerchbergSaxton, gerchberg_saxton
from ._solvers.pdmm import PDMM, pdmm
from ._solvers.preparation import initial_guess, select_weight
from ._solvers.quadratic_mm import QuadraticMM, quadratic_mm
from ._solvers.results.loading import load
from ._solvers.results.result import Result
from ._solvers.run.plain import BEHIND_A_SAMPLE as _BEHIND_A_SAMPLE
from ._solvers.run.search import WeightSearch
from ._solvers.start.spectral import spectral_init
from ._solvers.wirtinger_flow import WirtingerFlow, wirtinger_flow

if TYPE_CHECKING:
    from . import cxi as cxi
    from . import plotting
    from ._instruments.holography.fresnel import Fresnel
    from ._instruments.ptychography.blind import BlindPDMM, blind_pdmm
    from ._instruments.ptychography.fourier.operator import FourierPtychography
    from ._instruments.ptychography.probe_guess import guess_probe
    from ._instruments.ptychography.ptychography import Ptychography
    from ._instruments.ptychography.reading import read_scan
    from ._instruments.ptychography.result import BlindResult
    from ._instruments.ptychography.stem.scan import stem_scan
    from .cxi import Scan, read_cxi
else:

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = importlib.import_module(_LAZY[name], __name__)
        value = globals()[name] = module if _LAZY[name] == f".{name}" else getattr(module, name)
        return value

    def __dir__() -> list[str]:
        return sorted({*globals(), *_LAZY})


#: The names that know an instrument, and their modules. Each is loaded when it is first asked for.
_LAZY = {
    "cxi": ".cxi",
    "plotting": ".plotting",
    "Fresnel": "._instruments.holography.fresnel",
    "BlindPDMM": "._instruments.ptychography.blind",
    "blind_pdmm": "._instruments.ptychography.blind",
    "FourierPtychography": "._instruments.ptychography.fourier.operator",
    "guess_probe": "._instruments.ptychography.probe_guess",
    "Ptychography": "._instruments.ptychography.ptychography",
    "read_scan": "._instruments.ptychography.reading",
    "stem_scan": "._instruments.ptychography.stem.scan",
    "BlindResult": "._instruments.ptychography.result",
    "Scan": ".cxi",
    "read_cxi": ".cxi",
}

_BEHIND_A_SAMPLE[3] = f"{__name__}._instruments.tomography.instrument:recognised"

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
    "bootstrap",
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

"""The metric for a sample c behind ``phase=B``.

A change of c changes the wave by ``1j * x * (B @ change)``. So with D the diagonal of the wave's
own Gram matrix, times the squared magnitude, the Gram matrix of c is the real part of ``B^H D B``.
"""

import numpy as np

from .._backend.arrays import total
from .._data.measurements import Measurements
from .dense import dense_bytes, require_room
from .factorised import Factorised
from .preconditioners import Metric
from .routes import Gram

#: The share of its diagonal that is added to the metric, since columns of B may be nearly alike.
_DAMPING = 1e-6


class TransmissionGram(Gram):
    """``Re(B^H D B)``."""

    def __init__(self, measurements: Measurements) -> None:
        sample, domain = measurements.transmission, measurements.domain
        assert sample is not None
        self._measurements, self._domain = measurements, domain
        self.route, self.forced, self.contrast = "cholesky", False, None
        weights = Gram(measurements.of_the_wave, "auto").diagonal * sample.magnitude**2
        require_room(dense_bytes(domain), "phase", "Use fewer terms.")
        units = (np.eye(1, domain.size, k, domain.dtype)[0] for k in range(domain.size))
        matrix = np.array([sample.adjoint(weights * sample.phase(unit)) for unit in units], float)
        self.seen = matrix.diagonal() > 0
        self.unseen = 0
        self.mean = total(matrix.diagonal()) / max(int(np.count_nonzero(self.seen)), 1)
        self.diagonal = np.where(self.seen, matrix.diagonal(), self.mean)
        free = domain.free
        metric = Factorised(matrix[np.ix_(free, free)], self.diagonal, free, _DAMPING, domain)
        self._exact = {False: metric, True: metric}

    def approximate(self, damped: bool = False) -> Metric:
        return self._exact[damped]

"""What a few products with random vectors tell about the Gram matrix ``G = A^H A``.

Is it diagonal? If so, ``G v`` is ``diag(G) v`` for every ``v``, and one random ``v`` is enough to
show otherwise (Freivalds' test). The diagonal is known for this package's operators and for
matrices. For any other operator the only candidate is ``G v / v``, which must be real, or ``G 1``.

What is its diagonal, if not? Where ``G v`` is close to a multiple of v, that multiple will do.
Otherwise, for white noise ``n`` the mean of ``|A^H n|**2`` is ``diag(G)``. A few
draws leave much scatter, so the logarithms are shrunk towards their mean by the share of their
variance that chance explains, as in the James-Stein estimator.

Has it outlying eigenvalues? Entries with a common mean give one. It dominates ``G v``, so a single
step of the power method finds it. It is taken out of ``v``, and the search repeats until the rest
of the spectrum is flat. Those directions then go into the metric: deflation.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, abs2, epsilon, gaussian, real_type, total
from ..._core.domain import Domain
from ..._core.metric import Diagonal, Metric
from ..._engine.arrays import unit_phase
from ..._engine.data.batches import Batch
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.data.response import Response
from ..._engine.kernels.vectors import inner, norm
from ..._engine.operators.blocks import Blocks
from .dense import column_power

#: Products in double precision often pass through single-precision constants, such as masks.
_LEAST_TOLERANCE = 1e-6
#: Rounding units by which two ways of computing ``G v`` may differ.
_ROUNDING_UNITS = 1e3
#: An entry of the diagonal that is reproduced no better than this is rounding, and not signal.
_ENTRY_TOLERANCE = 0.01
#: Draws of noise for the diagonal. A preconditioner needs it only to within a factor.
DRAWS = 8
#: The draws times the variance of the logarithm that chance alone leaves. It is about 1 for a
#: complex x and 2 for a real one; the margin keeps a constant diagonal constant.
_CHANCE_VARIANCE = {"c": 1.3, "f": 2.8}
#: Up to this mean square of the eigenvalues, over their squared mean, G is as good as diagonal.
_FLAT_SPECTRUM = 1.3
#: An element whose response is below this share of the mean may be unseen, or in other units.
_FAINT = 1e-3
#: An eigenvalue this many times the mean of the others is separate enough for one power step.
_OUTLIER = 16
#: Each outlier costs a sweep and two images.
_MOST_OUTLIERS = 3
#: Up to this ratio within the diagonal, the first test vector is white enough to be used again.
_EVEN_DIAGONAL = 2
#: Up to this ratio of its largest to its mean, ``R^T 1`` is replaced by its largest: a flat field
#: should not cost an operator its diagonal route.
_EVEN_RESPONSE = 4


class GramEstimate(NamedTuple):
    """What is known about G."""

    #: Its diagonal, or an estimate.
    diagonal: Array
    #: A random vector and G times it. None if G is diagonal.
    sample: tuple[Array, Array] | None
    #: Its diagonal in the Fourier basis, if that is where it is diagonal.
    spectrum: Array | None = None

    @property
    def is_diagonal(self) -> bool:
        """Whether the diagonal is all of G."""
        return self.sample is None


class Deflated(Metric):
    """``base`` times ``value`` along one direction, and times ``rest`` across it."""

    def __init__(self, base: Metric, direction: Array, value: float, rest: float) -> None:
        self.domain, self._base, self._value, self._rest = base.domain, base, value, rest
        image = base.apply(direction)
        length = math.sqrt(base.domain.vectors.inner(direction, image))
        self._direction, self._image = direction / length, image / length

    @property
    def roots(self) -> Array | None:
        return self._base.roots

    def apply(self, vector: Array) -> Array:
        along = (self._value - self._rest) * np.vdot(self._image, vector).item()
        return self._rest * self._base.apply(vector) + along * self._image

    def solve(self, vector: Array, guess: Array | None = None) -> Array:
        along = (1 / self._value - 1 / self._rest) * np.vdot(self._direction, vector).item()
        return self._base.solve(vector) / self._rest + along * self._direction


def estimate_gram(likelihood: BatchedLikelihood, rng: np.random.Generator) -> GramEstimate:
    """Find the diagonal of G, and whether it is all of G."""
    domain, matrix = likelihood.domain, likelihood.matrix
    pairs = list(zip(likelihood.operators, likelihood.responses, strict=True))
    known = [_known_diagonal(blocks, response, blocks.gram_diagonal) for blocks, response in pairs]
    if all(likelihood.ranks.gather(all(part is not None for part in known), "gram")):
        diagonal = np.sum([part for part in known if part is not None], axis=0)
        likelihood.ranks.add(0.0, diagonal)
        return GramEstimate(diagonal, None)
    known = [_known_diagonal(blocks, response, blocks.gram_spectrum) for blocks, response in pairs]
    usable = domain.support is None and all(part is not None for part in known)
    if all(likelihood.ranks.gather(usable, "gram")):
        spectrum = np.sum([part for part in known if part is not None], axis=0)
        likelihood.ranks.add(0.0, spectrum)
        return GramEstimate(np.full(domain.size, spectrum.mean()), None, spectrum)
    vector = domain.restrict(unit_phase(domain.random(rng)))
    if not domain.is_complex:  # Elements of equal sign would hide their coupling.
        vector *= rng.uniform(0.5, 1.5, domain.size)
    image, powers = likelihood.gram_and_diagonal(vector)
    if matrix is not None:
        diagonal = column_power(matrix) if powers is None else powers
    elif domain.is_complex and _is_even(along := (vector.conj() * image).real, domain):
        diagonal = along  # A diagonal G turns no element of the vector.
    else:
        diagonal = likelihood.gram(domain.restrict(np.ones_like(vector))).real.copy()
    error = np.abs(image - diagonal * vector)
    agrees = error < _ENTRY_TOLERANCE * diagonal
    tolerance = max(_LEAST_TOLERANCE, _ROUNDING_UNITS * epsilon(domain.dtype))
    if norm(error) <= tolerance * norm(image):
        if matrix is None:  # Where rounding is all that there is, the unknown is not seen.
            return GramEstimate(np.where(agrees, diagonal, 0), None)
        if agrees[(diagonal > 0) & (vector != 0)].all():
            return GramEstimate(diagonal, None)
    mean = inner(vector, image) / inner(vector, vector)
    is_flat = inner(image, image) <= _FLAT_SPECTRUM * mean**2 * inner(vector, vector)
    if matrix is None and is_flat and _is_even(np.abs(image), domain):
        diagonal = np.full(domain.size, mean, real_type(domain.dtype))
    elif matrix is None:
        diagonal = diagonal_from(noise_images(likelihood, range(DRAWS)), domain)
    return GramEstimate(diagonal, (vector, image))


def _is_even(response: Array, domain: Domain) -> bool:
    """Whether no free element's ``response`` to a test vector is so faint that it needs a look."""
    sizes, free = np.abs(response), True if domain.support is None else domain.support
    return bool(np.where(free, sizes, np.inf).min() > _FAINT * total(sizes * free) / domain.count)


def _known_diagonal(
    blocks: Blocks, response: Response | None, of_operator: Callable[[], Array | None]
) -> Array | None:
    """A diagonal that is G, or lies above it by little. Any such ``M`` still majorises the cost."""
    mean, largest = (1.0, 1.0) if response is None else response.weight_range
    is_good_enough = largest <= _EVEN_RESPONSE * mean or not blocks.is_linear
    diagonal = of_operator() if is_good_enough else None
    return diagonal if diagonal is None or largest == 1 else diagonal * largest


def noise_images(likelihood: BatchedLikelihood, draws: range) -> Iterator[Array]:
    """``A^H n`` for white noise n, whose covariance is G. Each takes a pass."""
    for draw in draws:

        def fill(field: Array, batch: Batch, draw: int = draw) -> float:
            field[...] = gaussian(likelihood.generator(batch, draw), field.shape, field.dtype)
            field *= np.sqrt(batch.response.weights(field.real.dtype))
            if field.dtype.kind == "c" and not likelihood.domain.is_complex:
                field *= math.sqrt(2)  # A real x sees half of it.
            return 0.0

        yield likelihood.sweep(None, fill)[1]


def diagonal_from(images: Iterable[Array], domain: Domain) -> Array:
    """The diagonal of G, from `DRAWS` vectors whose covariance it is."""
    power = domain.vectors.zeros((domain.size,), real_type(domain.dtype))
    for image in images:
        power += abs2(image) / DRAWS
    seen = power > 0
    if not seen.any():
        return power
    logs, count = np.log(np.where(seen, power, 1)), int(np.count_nonzero(seen))
    mean, chance = total(logs) / count, _CHANCE_VARIANCE[domain.dtype.kind] / DRAWS
    logs = (logs - mean) * seen
    kept = 1 - chance / max(inner(logs, logs) / count, chance)
    return np.exp(mean + kept * logs) * seen


def deflate(
    likelihood: BatchedLikelihood,
    diagonal: Diagonal,
    seen: Array,
    sample: tuple[Array, Array],
    rng: np.random.Generator,
) -> tuple[Metric, bool]:
    """The diagonal with the outlying eigenvalues of G, and whether that is close to G."""
    metric: Metric = diagonal
    vector, image = sample
    if diagonal.values.max() > _EVEN_DIAGONAL * diagonal.values.min():
        vector = likelihood.domain.random(rng) * seen / np.sqrt(diagonal.values)
        image = likelihood.gram(vector)
    for _ in range(_MOST_OUTLIERS):
        leading = metric.solve(image)
        length = inner(vector, metric.apply(vector))
        mean, mean_square = inner(vector, image) / length, inner(image, leading) / length
        if mean_square <= _FLAT_SPECTRUM * mean**2:
            return metric, True
        leading_image = likelihood.gram(leading)
        weight = inner(leading_image, leading)
        value = inner(leading_image, metric.solve(leading_image)) / weight
        along = np.vdot(leading_image, vector).item() / weight
        vector, image = vector - along * leading, image - along * leading_image
        rest = inner(vector, image) / length
        if not _is_outlier(value, rest, epsilon(vector.dtype)):
            break
        metric = Deflated(metric, metric.solve(leading_image), value, rest)
    return metric, False


def _is_outlier(value: float, rest: float, rounding: float) -> bool:
    """Whether ``value`` stands clear of the other eigenvalues, whose mean is more than rounding."""
    return _OUTLIER * rest < value < rest / math.sqrt(rounding)

"""The regularisers that users choose from."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, TypeAlias

import pywt

from ..._core.arrays import Shape
from ..._core.domain import Domain
from ..._core.penalty import Penalty
from ..._core.priors import Norm
from ..._engine.devices.operators import DeviceOperatorInfo
from ..._engine.devices.vectors import DeviceVectors
from ..._engine.machine import checks
from ..._engine.operators.blocks import Blocks
from ..._engine.operators.info import OperatorInfo
from ..._engine.operators.stencil import as_stencil
from .norms import FastNorm, StencilNorm, TransformNorm
from .pyproximal_terms import ProxPenalty
from .quadratic import Tikhonov
from .total_variation import TotalVariation, WholeVariation, as_total_variation
from .wavelets import WaveletNorm

#: What an entry of ``reg`` becomes.
Term: TypeAlias = Penalty | Tikhonov
#: Those that have a weight.
Weighted: TypeAlias = Norm | Tikhonov


@dataclass(eq=False)
class Regulariser(ABC):
    """A weight, and a penalty that is built once the model is known."""

    weight: float | Literal["auto"]

    def __post_init__(self) -> None:
        if isinstance(self.weight, str):
            checks.choice(self.weight, "weight, if it is not a number,", ("auto",))
        else:
            self.weight = checks.number(self.weight, "weight")

    @abstractmethod
    def _penalty(self, domain: Domain) -> Weighted: ...

    def _by_column(self, domain: Domain) -> Weighted:
        """The sum of the penalties of the columns of x."""
        return self._penalty(domain)


@dataclass(eq=False)
class L1(Regulariser):
    r"""The l1 norm of x, or of a linear transform of it.

    Parameters
    ----------
    weight : float or "auto"
        The factor :math:`\lambda`. ``"auto"`` chooses it with :func:`select_weight`.
    Op : pylops.LinearOperator or matrix, optional
        The transform :math:`T`; the identity by default. It needs no cheap proximal operator, and
        may be left at a real type when x is complex. It may be linear only over the reals, such
        as ``pylops.Imag``. The differences of ``pylops.Gradient`` run as :class:`TV` does.

    Notes
    -----
    The penalty is :math:`\lambda \sum_l |(T x)_l|`.

    Examples
    --------
    >>> import pylops
    >>> steps = pp.L1(2.0, pylops.FirstDerivative(50, kind="forward"))
    >>> steps.weight
    2.0
    """

    Op: Any = None

    def _penalty(self, domain: Domain) -> Norm:
        if self.Op is None:
            return FastNorm(domain)
        blocks = _checked_transform(self.Op, domain)
        if isinstance(domain.vectors, DeviceVectors):
            return TransformNorm(domain, blocks)
        dims = max(blocks.dims, domain.dims, key=len)
        if (differences := as_total_variation(blocks, dims, domain)) is not None:
            return differences
        matrix = as_stencil(blocks, dims)
        return TransformNorm(domain, blocks) if matrix is None else StencilNorm(domain, matrix)


@dataclass(eq=False)
class L2(Regulariser):
    r"""Tikhonov's penalty: the squared norm of x, or of a linear transform of it.

    Parameters
    ----------
    weight : float or "auto", optional
        The factor :math:`\lambda`. ``"auto"`` chooses it with :func:`select_weight`.
    Op : pylops.LinearOperator or matrix, optional
        The transform :math:`T`, as in :class:`L1`.

    Notes
    -----
    The penalty is :math:`\frac{\lambda}{2} \|T x\|^2`.

    Examples
    --------
    >>> import pylops
    >>> pp.L2("auto", pylops.Laplacian((32, 32))).weight
    'auto'
    """

    weight: float | Literal["auto"] = "auto"
    Op: Any = None

    def _penalty(self, domain: Domain) -> Tikhonov:
        return Tikhonov(domain, None if self.Op is None else _checked_transform(self.Op, domain))


def _checked_transform(Op: Any, domain: Domain) -> Blocks:
    if isinstance(domain.vectors, DeviceVectors):
        transform: OperatorInfo = DeviceOperatorInfo(Op, "reg.Op", domain.vectors.device)
    else:
        transform = OperatorInfo(Op, "reg.Op")
    if not checks.same_order(transform.dims, domain.dims):
        raise ValueError(
            f"reg.Op takes a model of shape {transform.dims}, but x has shape {domain.dims}."
        )
    return transform.blocks(domain.is_complex, real_linear_allowed=True)


@dataclass(eq=False)
class TV(Regulariser):
    r"""Total variation: forward differences along every axis of the model, without wrap-around.

    Parameters
    ----------
    weight : float or "auto"
        The factor :math:`\lambda`. ``"auto"`` chooses it with :func:`select_weight`.
    isotropic : bool, optional
        Sum the length of the gradient at each pixel, not the magnitudes of its components.
    dims : tuple of int, optional
        The shape of the image, for an operator whose own ``dims`` is flat, such as a matrix.
    scales : tuple of float, optional
        A factor on the differences along each axis: the inverse of a voxel's sides, say, or a
        smaller one for the time of a movie. Zero leaves an axis out.

    Notes
    -----
    With :math:`D_a` the difference along axis :math:`a`, times its scale, the penalty is
    :math:`\lambda \sum_j \sum_a |(D_a x)_j|`, or if isotropic
    :math:`\lambda \sum_j (\sum_a |(D_a x)_j|^2)^{1/2}`.

    Examples
    --------
    >>> pp.TV("auto", isotropic=True)
    TV(weight='auto', isotropic=True, dims=None, scales=None)
    """

    isotropic: bool = False
    _: KW_ONLY
    dims: Sequence[int] | None = None
    scales: Sequence[float] | None = None

    def _factors(self, image: Shape) -> dict[int, float]:
        if self.scales is None:
            return dict.fromkeys(range(len(image)), 1.0)
        scales = checks.finite(self.scales, "scales", real=True)
        if scales.shape != (len(image),) or scales.min() < 0 or not scales.any():
            raise ValueError(
                f"scales must hold one factor for each axis of the shape {image}, none negative "
                f"and not all zero; got {self.scales!r}."
            )
        return {axis: float(scale) for axis, scale in enumerate(scales) if scale}

    def _penalty(self, domain: Domain) -> Norm:
        image = image_shape(self.dims, domain)
        kind = WholeVariation if isinstance(domain.vectors, DeviceVectors) else TotalVariation
        return kind(domain, image, bool(self.isotropic), self._factors(image))

    def _by_column(self, domain: Domain) -> Norm:
        image = image_shape(self.dims, domain.unconstrained(domain.dims[:1]))
        along = self._factors(image)
        return TotalVariation(domain, (*image, domain.columns), bool(self.isotropic), along)


@dataclass(eq=False)
class Wavelet(Regulariser):
    r"""The l1 norm of the coefficients in an orthogonal wavelet basis.

    Parameters
    ----------
    weight : float or "auto"
        The factor :math:`\lambda`. ``"auto"`` chooses it with :func:`select_weight`.
    wavelet : str, optional
        The name of an orthogonal wavelet in PyWavelets, such as ``"db4"``.
    level : int, optional
        The number of levels; by default as many as the shortest axis allows.
    dims : tuple of int, optional
        The shape of the image, for an operator whose own ``dims`` is flat, such as a matrix.

    Notes
    -----
    Each axis is padded with zeros to a power of two, and the filters wrap around. The coarsest
    coefficients are penalised like the others.

    Examples
    --------
    >>> pp.Wavelet(5.0, "db2", level=3).level
    3
    """

    wavelet: str = "haar"
    level: int | None = None
    _: KW_ONLY
    dims: Sequence[int] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        known = self.wavelet in pywt.wavelist(kind="discrete") and self.wavelet != "dmey"
        if not (known and pywt.Wavelet(self.wavelet).orthogonal):
            raise ValueError(
                'wavelet must name an orthogonal wavelet, such as "haar", "db4", "sym8" or '
                f'"coif2"; got {self.wavelet!r}. Pass any other transform to L1.'
            )
        if self.level is not None:
            checks.integer(self.level, "level", 1)

    def _penalty(self, domain: Domain) -> Norm:
        return WaveletNorm(domain, image_shape(self.dims, domain), self.wavelet, self.level)


def image_shape(dims: Sequence[int] | None, domain: Domain) -> Shape:
    """The shape that a regulariser's ``dims`` gives x."""
    shape = domain.dims if dims is None else checks.sizes(dims, "reg.dims", len(dims))
    if not checks.same_order(shape, domain.dims):
        raise ValueError(f"reg.dims is {shape}, but x has shape {domain.dims}.")
    return shape


def _checked_penalty(reg: Any, domain: Domain, by_column: bool) -> tuple[Term | None, bool]:
    """The penalty that ``reg`` stands for, and whether its weight is still to be chosen."""
    if reg is None:
        return None, False
    if by_column and not (isinstance(reg, TV) or (isinstance(reg, L1 | L2) and reg.Op is None)):
        raise ValueError(
            "With several columns in y, reg must be TV, or L1 or L2 without an Op. For any "
            "other, solve the columns one by one."
        )
    if isinstance(reg, Regulariser):
        reg.__post_init__()  # Its fields can be assigned to.
        penalty = reg._by_column(domain) if by_column else reg._penalty(domain)
        if reg.weight == "auto":
            return penalty, True
        return (penalty.weighted(reg.weight) if reg.weight else None), False
    if callable(reg) and callable(getattr(reg, "prox", None)):
        return ProxPenalty(domain, reg), False
    raise TypeError(
        f"reg must be an L1, L2, TV or Wavelet, a NonLocal, a Denoiser, a PyProximal operator, "
        f"or a list; got {reg!r}."
    )


def checked_penalties(
    reg: Any, domain: Domain, by_column: bool
) -> tuple[tuple[Term, ...], int | None]:
    """The penalties in ``reg``, and which of them has its weight still to be chosen."""
    pairs = [_checked_penalty(item, domain, by_column) for item in listed(reg)]
    chosen = [automatic for penalty, automatic in pairs if penalty is not None]
    if sum(chosen) > 1:
        raise ValueError('At most one weight in reg can be "auto". Give the others as numbers.')
    penalties = tuple(penalty for penalty, _ in pairs if penalty is not None)
    return penalties, chosen.index(True) if any(chosen) else None


def listed(reg: Any) -> list[Any]:
    """``reg`` as a list."""
    return list(reg) if isinstance(reg, list | tuple) else [reg]

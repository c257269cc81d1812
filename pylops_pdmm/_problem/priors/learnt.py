"""The priors that take their form from the image itself, and so need a run of their own first."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

import numpy as np

from ..._core.arrays import Array
from ..._core.domain import Domain
from ..._engine.machine import checks
from .patch_groups import LEAST_SIDE
from .regularisers import TV, image_shape, listed


def _checked_strength(value: Any, name: str) -> Any:
    if isinstance(value, str):
        checks.choice(value, f"{name}, if it is not a number,", ("auto",))
        return value
    return checks.number(value, name, positive=True)


@dataclass(eq=False)
class NonLocal:
    """A regulariser for natural images: similar patches explain one another.

    Parameters
    ----------
    weight : float or "auto", optional
        A pure number. At 1 each detail is shrunk as Wiener's filter would shrink it. ``"auto"``
        chooses it on held-out photons, as :func:`select_weight` does.
    dims : tuple of int, optional
        The shape of the image, for an operator whose own ``dims`` is flat. Patches lie in its last
        two axes.

    Notes
    -----
    A pilot image is found with ``TV("auto")``. Patches that are alike in it are grouped, and each
    coefficient of a group's transform is penalised by its square, over its square in the pilot.
    That is fixed before the first iteration, so the cost never rises. See ``docs/knowledge.rst``.

    Examples
    --------
    >>> Op, y, x, b = pp.datasets.masked_dft(size=32)
    >>> pp.nrmse(pp.pdmm(Op, y, background=b, reg=pp.NonLocal()).x, x) < 0.08
    True
    """

    weight: float | Literal["auto"] = "auto"
    _: KW_ONLY
    dims: Sequence[int] | None = None

    def __post_init__(self) -> None:
        self.weight = _checked_strength(self.weight, "weight")


@dataclass(eq=False)
class Denoiser:
    """A denoiser of your own as the prior: plug and play.

    Parameters
    ----------
    function : callable
        ``function(image, sigma)`` returns the real ``image``, which is shaped and scaled like x,
        without white noise of standard deviation ``sigma``. A complex x takes two calls.
    strength : float or "auto", optional
        ``sigma`` as a multiple of the noise that x would have without a prior. ``"auto"`` chooses
        it on held-out photons.

    Notes
    -----
    It is no penalty, so **no cost is guaranteed to fall**. ``result.cost`` is that of the counts
    alone, and ``result.weight`` is the strength. See ``docs/knowledge.rst``.

    Examples
    --------
    >>> from skimage.restoration import denoise_tv_chambolle
    >>> Op, y, x, b = pp.datasets.masked_dft(size=32)
    >>> prior = pp.Denoiser(lambda image, sigma: denoise_tv_chambolle(image, sigma))
    >>> pp.nrmse(pp.pdmm(Op, y, background=b, reg=prior).x, x) < 0.1
    True
    """

    function: Callable[[Array, float], Any]
    strength: float | Literal["auto"] = "auto"

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"function must take an image and sigma, got {self.function!r}.")
        self.strength = _checked_strength(self.strength, "strength")

    def _denoised(self, image: Array, sigma: float) -> Array:
        result = checks.finite(self.function(image.copy(), sigma), "The denoised image", real=True)
        if np.shape(result) != image.shape:
            raise ValueError(f"The denoiser turned shape {image.shape} into {result.shape}.")
        return result


def strength_of(prior: NonLocal | Denoiser) -> Any:
    """Its weight, or its strength."""
    return prior.weight if isinstance(prior, NonLocal) else prior.strength


def split_off(reg: Any, domain: Domain) -> tuple[Any, NonLocal | Denoiser | None]:
    """The penalties to start with, and a copy of any such prior in ``reg``."""
    own = [term for term in listed(reg) if isinstance(term, NonLocal | Denoiser)]
    if not own:
        return reg, None
    prior, others = replace(own[0]), [t for t in listed(reg) if t is not None and t not in own]
    if isinstance(prior, Denoiser):
        return others, prior
    dims = image_shape(prior.dims, domain)
    if len(dims) < 2 or min(dims[-2:]) < LEAST_SIDE:
        raise ValueError(
            f"NonLocal needs an image of at least {LEAST_SIDE} x {LEAST_SIDE}, and x has shape "
            f"{dims}. If that is only flat, give NonLocal(dims=)."
        )
    return [*others, TV("auto", dims=dims)], replace(prior, dims=dims)

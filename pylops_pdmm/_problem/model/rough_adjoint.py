"""How good the adjoint of a sample's map is, once it has failed the dot test.

Many projectors interpolate in one way forwards and in another backwards. On smooth images the two
agree, and descent gets almost as far as with the exact adjoint. One dot test cannot tell such a
pair from a wrong one: by chance it says anything. So two things are measured. The scale comes from
``<c, B' B c> / |B c|**2`` on a smooth image, which is one for an exact adjoint. The mismatch is the
RMS difference between the adjoint and the exact one on white noise, from many dot tests.
"""

import numpy as np

from ..._core.arrays import Array, gaussian
from ..._engine.kernels.vectors import inner, norm
from ..._engine.operators.blocks import Blocks

#: Each of so many images is tested against as many data, which gives the mismatch to about a fifth.
_TEST_VECTORS = 6
#: Up to this mismatch the error of c hardly grows. At twice as much the result is useless.
_MOST_MISMATCH = 0.6
#: A scale that is off by this factor comes from a mistake, and not from interpolation.
_MOST_SCALE = 1.25


def judged_adjoint(B: Blocks) -> tuple[float, float]:
    """The mismatch, and the factor that mends the scale. Raises if either is far off."""
    rng, real = np.random.default_rng(0), np.finfo(B.dtype).dtype

    def back(data: Array) -> Array:
        return B.adjoint(data).real

    smooth = back(np.ones(B.dimsd, B.dtype))
    data = B.forward(smooth := (smooth / (norm(smooth) or 1.0)).astype(real)).ravel()
    scale = inner(smooth, back(data)) / (inner(data, data) or 1.0)
    if not 1 / _MOST_SCALE < scale < _MOST_SCALE:
        raise ValueError(
            f"The adjoint of phase is wrong: on a smooth image it gives {scale:.3g} times what the "
            "exact adjoint would. rmatvec must be a plain back-projection, without a filter, and "
            "in the scale of matvec. Check it with pylops.utils.dottest."
        )
    images = [gaussian(rng, smooth.size, real) for _ in range(_TEST_VECTORS)]
    forwards, differences = [B.forward(image).ravel() for image in images], []
    for _ in range(_TEST_VECTORS):
        backward = back(data := gaussian(rng, data.size, B.dtype)) / scale
        pairs = zip(images, forwards, strict=True)
        differences += [(inner(data, Bv) - inner(backward, v)) / norm(Bv) for v, Bv in pairs]
    mismatch = float(np.sqrt(np.mean(np.square(differences))) / np.std(data.real))
    if not mismatch < _MOST_MISMATCH:
        raise ValueError(
            f"The adjoint of phase is wrong: on noise it is {mismatch:.0%} off the exact one, and "
            f"descent can bear {_MOST_MISMATCH:.0%}. Look for a filter, or for other angles or "
            "another centre, in rmatvec."
        )
    return mismatch, 1 / scale

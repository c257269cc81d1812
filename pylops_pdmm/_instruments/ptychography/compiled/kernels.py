"""The compiled forms of ``kernels``.

An empty array stands for what is absent, so one version serves all.

The rows are short, and making a view of each would take as long as the work on it. So arrays are
indexed in full, and an index that is a sum is unsigned, which spares the test for a negative one.
"""

from typing import Any

import numpy as np

from ...._core.arrays import Array
from ...._engine.kernels.compiled.compiler import helper, kernel
from ...._engine.kernels.compiled.elements import conjugate, is_plain, like, times
from ...._engine.kernels.compiled.fft import frame_plans, transform_frames


def _alike(first: Array, *others: Array) -> bool:
    return is_plain(first, *others) and all(other.dtype == first.dtype for other in others)


def transform_waves(waves: Array, before: Any, inverse: bool, after: Any, and_back: bool) -> Any:
    factors = [waves[0, 0, :0] if factor is None else factor for factor in (before, after)]
    if not _alike(waves, *factors) or (plans := frame_plans(waves.shape[2:], waves.dtype)) is None:
        return NotImplemented
    frames = waves.reshape(-1, *waves.shape[2:])
    return _transform_waves(frames, *factors, int(inverse), 1 + and_back, plans)


@kernel(writes=["waves"])
def _transform_waves(
    waves: Array, before: Array, after: Array, inverse: int, stages: int, plans: Any
) -> None:
    """Each wave goes through all the stages while it is in cache."""
    for number in range(len(waves)):
        for stage in range(2):
            factor = after if stage else before
            for row in range(len(factor)):
                for i in range(waves.shape[2]):
                    waves[number, row, i] = times(waves[number, row, i], factor[row, i])
            if stage < stages:
                transform_frames(waves[number : number + 1], plans[inverse ^ stage])


def times_windows(waves: Array, image: Array, corners: Array, out: Array) -> Any:
    fits = _alike(out, waves, image) and is_plain(corners)
    return _times_windows(waves, image, corners, out) if fits else NotImplemented


@kernel(writes=["out"])
def _times_windows(waves: Array, image: Array, corners: Array, out: Array) -> None:
    frames, modes, rows, columns = out.shape
    for frame in range(frames):
        top, left, own = corners[frame, 0], corners[frame, 1], frame % len(waves)
        for mode in range(modes):
            for row in range(rows):
                for i in range(columns):
                    window = image[np.uintp(top + row), np.uintp(left + i)]
                    out[frame, mode, row, i] = times(waves[own, mode, row, i], window)


def times_windows_back(
    gradient: Array, waves: Array, image: Array, corners: Array, sums: Array, out: Array | None
) -> Any:
    if not (_alike(gradient, waves, image, sums) and is_plain(corners)):
        return NotImplemented
    return _times_windows_back(gradient, waves, image, corners, sums, *_target(gradient, out))


def _target(gradient: Array, out: Array | None) -> tuple[bool, Array]:
    """Whether the gradient is passed back in place, and the zeros to add it to if it is summed."""
    if out is None or len(out) == len(gradient):
        return out is not None, gradient[:0]
    out[...] = 0
    return False, out


@kernel(writes=["gradient", "sums", "out"])
def _times_windows_back(
    gradient: Array,
    waves: Array,
    image: Array,
    corners: Array,
    sums: Array,
    in_place: bool,
    out: Array,
) -> None:
    frames, modes, rows, columns = gradient.shape
    for frame in range(frames):
        top, left, own = corners[frame, 0], corners[frame, 1], frame % len(waves)
        for mode in range(modes):
            for row in range(rows):
                at = np.uintp(top + row)
                for i in range(columns):
                    wave = conjugate(waves[own, mode, row, i])
                    sums[at, np.uintp(left + i)] += times(gradient[frame, mode, row, i], wave)
                for i in range(columns if in_place else 0):
                    window = conjugate(image[at, np.uintp(left + i)])
                    gradient[frame, mode, row, i] = times(gradient[frame, mode, row, i], window)
                for i in range(columns if len(out) else 0):
                    window = conjugate(image[at, np.uintp(left + i)])
                    out[0, mode, row, i] += times(gradient[frame, mode, row, i], window)


def times_ramps(waves: Array, down: Array, across: Array, out: Array) -> Any:
    fits = _alike(out, waves, down, across)
    return _times_ramps(waves, down, across, out) if fits else NotImplemented


@kernel(writes=["out"])
def _times_ramps(waves: Array, down: Array, across: Array, out: Array) -> None:
    frames, modes, rows, columns = out.shape
    for frame in range(frames):
        for mode in range(modes):
            for row in range(rows):
                own, factor = frame % len(waves), down[frame, row]
                for i in range(columns):
                    ramp = times(across[frame, i], factor)
                    out[frame, mode, row, i] = times(waves[own, mode, row, i], ramp)


def times_ramps_back(gradient: Array, waves: Any, down: Array, across: Array, out: Array) -> Any:
    waves = gradient[:0] if waves is None else waves
    if not _alike(gradient, waves, down, across, out):
        return NotImplemented
    slopes = np.zeros_like(down), np.zeros_like(across)
    _times_ramps_back(gradient, waves, down, across, *_target(gradient, out), *slopes)
    return slopes if len(waves) else ()


@kernel(writes=["gradient", "out", "by_row", "by_column"])
def _times_ramps_back(
    gradient: Array,
    waves: Array,
    down: Array,
    across: Array,
    in_place: bool,
    out: Array,
    by_row: Array,
    by_column: Array,
) -> None:
    frames, modes, rows, columns = gradient.shape
    for frame in range(frames):
        for mode in range(modes):
            for row in range(rows):
                own, factor = frame % max(len(waves), 1), conjugate(down[frame, row])
                real = imaginary = like(0, factor)
                for i in range(columns if len(waves) else 0):
                    product = times(
                        gradient[frame, mode, row, i], conjugate(waves[own, mode, row, i])
                    )
                    by_column[frame, i] += times(product, factor)
                    along = times(product, conjugate(across[frame, i]))
                    real, imaginary = real + along.real, imaginary + along.imag
                by_row[frame, row] += complex(real, imaginary)
                for i in range(columns if in_place else 0):
                    ramp = times(conjugate(across[frame, i]), factor)
                    gradient[frame, mode, row, i] = times(gradient[frame, mode, row, i], ramp)
                for i in range(columns if len(out) else 0):
                    ramp = times(conjugate(across[frame, i]), factor)
                    out[0, mode, row, i] += times(gradient[frame, mode, row, i], ramp)


def spread_over_windows(frames: Array, weights: Array, corners: Array, image: Array) -> Any:
    fits = _alike(frames, weights, image) and is_plain(corners)
    return _spread_over_windows(frames, weights, corners, image) if fits else NotImplemented


@kernel(writes=["image"])
def _spread_over_windows(frames: Array, weights: Array, corners: Array, image: Array) -> None:
    for number in range(len(corners)):
        top, left, weight = corners[number, 0], corners[number, 1], weights[number]
        for row in range(frames.shape[1]):
            values, window = frames[number % len(frames), row], image[top + row, left:]
            for i in range(len(values)):
                window[i] += weight * values[i]


def window_sums(image: Array, corners: Array, weights: Array) -> Any:
    if not (_alike(image, weights) and is_plain(corners)):
        return NotImplemented
    sums = np.zeros_like(weights), np.zeros(len(corners))
    _window_sums(image, corners, weights, *sums)
    return sums


@kernel(writes=["whole", "products"])
def _window_sums(
    image: Array, corners: Array, weights: Array, whole: Array, products: Array
) -> None:
    for number in range(len(corners)):
        for row in range(len(weights)):
            window, total = (
                image[corners[number, 0] + row, corners[number, 1] :],
                like(0, image[0, 0]),
            )
            for i in range(weights.shape[1]):
                whole[row, i] += window[i]
                total += weights[row, i] * window[i]
            products[number] += total


# The weights are real, so to the interpolation a complex line is a real one of twice the length.
# Its arrays are flat, and ``stride`` is the length of a line of the grid of half pixels.


def _flat(array: Array) -> Array:
    return array.reshape(-1).view(array.real.dtype)


def interpolate_windows(fine: Array, taps: Any, out: Array) -> Any:
    if not (_alike(fine, out) and is_plain(*taps)):
        return NotImplemented
    return _interpolate(_flat(fine), 2 * fine.shape[2], *taps, _flat(out), *out.shape[1:])


@helper
def _three(values: Array, at: int, step: int, weights: Any) -> Any:
    """The sum of three ``values``, a ``step`` apart, times their ``weights``."""
    first, second = values[np.uintp(at)], values[np.uintp(at + step)]
    return weights[0] * first + weights[1] * second + weights[2] * values[np.uintp(at + 2 * step)]


@helper
def _every_second(weights: Array, frame: int, kind: int, k: int) -> Any:
    return weights[frame, kind, k], weights[frame, kind, k + 2], weights[frame, kind, k + 4]


@kernel(writes=["out"])
def _interpolate(
    fine: Array, stride: int, starts: Array, weights: Array, out: Array, rows: int, columns: int
) -> None:
    count, width = weights.shape[2], 2 * columns
    span = width + count
    lines = np.empty(2 * span, out.dtype)
    for frame in range(len(starts)):
        first, odd = starts[frame, 1] // 2 * 2, starts[frame, 1] % 2
        for row in range(rows):
            for k in range(0, count, 6):
                even, other = (
                    _every_second(weights, frame, 0, k),
                    _every_second(weights, frame, 0, k + 1),
                )
                for half in range(2):
                    at = (2 * (starts[frame, 0] + 2 * row + k) + half) * stride + first
                    for i in range(span):
                        value = _three(fine, at + i, 4 * stride, even) + _three(
                            fine, at + 2 * stride + i, 4 * stride, other
                        )
                        here = np.uintp(half * span + i)
                        lines[here] = value + lines[here] if k else value
            for k in range(0, count, 6):
                even, other = (
                    _every_second(weights, frame, 1, k),
                    _every_second(weights, frame, 1, k + 1),
                )
                at, beside = odd * span + k, (1 - odd) * span + k + 2 * odd
                for i in range(width):
                    value = _three(lines, at + i, 2, even) + _three(lines, beside + i, 2, other)
                    here = np.uintp((frame * rows + row) * width + i)
                    out[here] = value + out[here] if k else value


def interpolate_windows_back(gradients: Array, fine: Any, taps: Any, sums: Array) -> Any:
    fine = sums[:0] if fine is None else fine
    if not (_alike(gradients, fine, sums) and is_plain(*taps)):
        return NotImplemented
    slopes, (rows, columns) = np.zeros((len(gradients), 2)), gradients.shape[1:]
    grids = _flat(fine), _flat(sums), 2 * sums.shape[2]
    _interpolate_back(_flat(gradients), rows, columns, *taps, *grids, slopes)
    return slopes


@kernel(writes=["sums", "slopes"])
def _interpolate_back(
    gradients: Array,
    rows: int,
    columns: int,
    starts: Array,
    weights: Array,
    fine: Array,
    sums: Array,
    stride: int,
    slopes: Array,
) -> None:
    """A window is spread across in four long loops, and each line of ``sums`` then gathers."""
    count, width = weights.shape[2], 2 * columns
    # Zeros lie between the rows, and above and below them, as far as the taps reach.
    span, margin = width + count, count // 2 * (width + count)
    size = rows * span + 2 * margin
    padded, spread = np.zeros(size, sums.dtype), np.zeros(4 * size, sums.dtype)
    for frame in range(len(starts)):
        first, odd = starts[frame, 1] // 2 * 2, starts[frame, 1] % 2
        for row in range(rows):
            for i in range(width):
                given = gradients[np.uintp((frame * rows + row) * width + i)]
                padded[np.uintp(margin + row * span + i)] = given
        for kind in range(2 if len(fine) else 1):  # By the weights, and by their derivatives.
            for group in range(count // 3):
                k = group // 2 * 6 + group % 2
                own, at = (
                    _every_second(weights, frame, 1 + 2 * kind, k),
                    (2 * kind + (odd + k) % 2) * size,
                )
                for i in range(margin, size - margin):
                    value, here = _three(padded, i - (odd + k) // 2 * 2, -2, own), np.uintp(at + i)
                    spread[here] = value + spread[here] if group > 1 else value
        for line in range(2 * (2 * rows + count - 2)):
            target = (2 * starts[frame, 0] + line) * stride + first
            for k in range(line // 2 % 2, count, 6):
                down, rates = (
                    _every_second(weights, frame, 0, k),
                    _every_second(weights, frame, 2, k),
                )
                at = line % 2 * size + margin + (line // 4 - k // 2) * span
                for i in range(span):
                    sums[np.uintp(target + i)] += _three(spread, at + i, -span, down)
                by_row = by_column = like(0, down[0])
                for i in range(span if len(fine) else 0):
                    by_row += fine[np.uintp(target + i)] * _three(spread, at + i, -span, rates)
                    by_column += fine[np.uintp(target + i)] * _three(
                        spread, at + 2 * size + i, -span, down
                    )
                slopes[frame, 0] += by_row
                slopes[frame, 1] += by_column

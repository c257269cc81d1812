"""How often the 90 % intervals of pp.bootstrap hold the truth, and its error over the true one.

The true error is the RMS over new draws of the noise. Each row is the mean of two bootstraps.
"""

import numpy as np
import operators
import pylops
from report import table

import pylops_pdmm as pp

SIZE, BACKGROUND = 32, 0.1
PICTURE = pp.datasets.camera(SIZE)


def masks(rng):
    return operators.masks(rng, 8, PICTURE.shape), PICTURE, {"constraint": "real"}


def masks_with_tv(rng):
    Op, x, _ = masks(rng)
    return Op, x, {"constraint": "nonnegative", "reg": pp.TV("auto")}


def blur_with_tv(rng):
    return operators.blur(rng, SIZE)[0], PICTURE, {"constraint": "real", "reg": pp.TV("auto")}


def holograms_with_tv(_):
    Op = pp.Fresnel(PICTURE.shape, [4, 10, 25], 1, 1)
    return Op, np.exp(1j * PICTURE), {"magnitude": 1, "reg": pp.TV("auto")}


def tomogram_with_tv(_):
    rays = pylops.MatrixMult(operators.rays(SIZE, 30, 48))
    B = (-0.1 + 0.02j) * pylops.LinearOperator(rays, dims=PICTURE.shape, dimsd=(30, 1, 48))
    c = PICTURE * (np.hypot(*(np.indices(PICTURE.shape) - (SIZE - 1) / 2)) < 0.45 * SIZE)
    options = {"phase": B, "constraint": "nonnegative", "reg": pp.TV("auto")}
    return pp.Fresnel((30, 1, 48), 15, 1, 1), c, options


def measure(make, photons, seed):
    Op, truth, options = make(rng := np.random.default_rng(seed))
    is_sample = "phase" in options
    x = np.exp(1j * (options["phase"] @ truth)) if is_sample else truth
    Op = float(photons / np.mean(abs(Op.matvec(x.ravel() + 0j)) ** 2)) ** 0.5 * Op
    options["background"] = BACKGROUND

    def error_of(found):
        if is_sample:
            return found.refined["phase"] - truth
        return found.x - truth * np.exp(1j * np.angle(np.vdot(truth, found.x)))

    result = pp.pdmm(Op, pp.simulate_counts(Op, x, BACKGROUND, rng), **options)
    options |= {"reg": pp.TV(result.weight)} if result.weight else {}

    def solve(y):
        return pp.pdmm(Op, y, result, **options)

    spread = pp.bootstrap(result, solve, draws=16, rng=rng)
    others = [error_of(solve(pp.simulate_counts(Op, x, BACKGROUND, rng))) for _ in range(8)]
    if is_sample:
        error, half = spread.refined["phase"], 1.746 * spread.refined["phase"]  # Student's t.
    else:
        error, half = spread.error, spread.interval(0.9)[1] - result.x
    parts = (np.real, np.imag) if np.iscomplexobj(half) else (np.real,)
    covered = np.mean([abs(part(error_of(result))) <= part(half) + 1e-12 for part in parts])
    return 100 * covered, np.sqrt(np.mean(error**2) / np.mean(np.abs(others) ** 2))


def main():
    pp.use_engine("numpy")
    rows = [
        [make.__name__, photons, *np.mean([measure(make, photons, s) for s in range(2)], axis=0)]
        for make in (masks, masks_with_tv, blur_with_tv, holograms_with_tv, tomogram_with_tv)
        for photons in (2, 50)
    ]
    header = ["problem", "photons", "% covered", "estimated over true error"]
    table("error_bars", __doc__.splitlines()[0], header, rows)


if __name__ == "__main__":
    main()

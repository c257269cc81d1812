"""An iteration with TV on the first device that is found, beside its FFTs there and the host."""

import argparse
import importlib
import time

import array_api_compat
import numpy as np
import operators
from report import table

import pylops_pdmm as pp


def movers():
    """For each library that is installed: its name, and how to move an array. GPUs come first."""
    found = []
    for name in ("cupy", "torch", "jax"):
        try:
            module = importlib.import_module(name)
        except ImportError:
            continue
        if name == "torch":
            place = "cuda" if module.cuda.is_available() else "cpu"
            found.append((place, name, lambda a, m=module, p=place: m.as_tensor(a, device=p)))
        elif name == "jax":
            found.append((module.default_backend(), name, module.numpy.asarray))
        else:
            found.append(("cuda", name, module.asarray))
    return sorted(found, key=lambda entry: entry[0] == "cpu")


def median_seconds(task, rounds=5):
    times = []
    for _ in range(1 + rounds):
        began = time.perf_counter()
        task()
        times.append(time.perf_counter() - began)
    return np.median(times[1:])


def iteration(Op, y, x0):
    solver = pp.PDMM(Op)
    solver.setup(y, x0, background=0.1, reg=pp.TV(4.0), tol=0)
    return median_seconds(lambda: solver.step(solver.x))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=2048)
    size, rng = parser.parse_args().size, np.random.default_rng(0)
    if not (found := movers()):
        parser.error("install CuPy, PyTorch or JAX")
    place, name, move = found[0]
    masks = (3 * np.exp(2j * np.pi * rng.random((4, size, size)))).astype("complex64")
    Op, x = pp.MaskedFFT(masks, dtype="complex64"), operators.picture(size)
    y, x0 = pp.simulate_counts(Op, x, 0.1, rng).astype("float32"), np.ones_like(masks[0])
    frames = move(masks)
    fft = array_api_compat.array_namespace(frames).fft
    # Reading an element waits for the device.
    bare = median_seconds(
        lambda: complex(fft.ifftn(fft.fftn(frames, axes=(1, 2)), axes=(1, 2))[0, 0, 0])
    )
    host = iteration(Op, y, x0)
    with pp.use_engine("device"):
        there = iteration(Op, move(y), x0)
    header = ["device", "seconds", "over its FFTs", "over the host"]
    table("devices", __doc__, header, [[f"{name} on {place}", there, there / bare, there / host]])


if __name__ == "__main__":
    main()

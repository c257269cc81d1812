"""The engine "device": the same run, on the arrays of CuPy, JAX, PyTorch or any such library.

``device`` knows the library. ``array`` gives its arrays the face that the rest of the package is
written for, and ``functions`` lists what can be done with them. ``vectors``, ``counts`` and
``operators`` are the plain forms of what the engine for CPUs cuts into batches.
"""

from . import functions as functions

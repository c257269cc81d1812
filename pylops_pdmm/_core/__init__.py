"""The method: minimise a Poisson cost over a PyLops operator. Every run descends in it.

Read ``likelihood``, ``pdmm``, ``lbfgs``, ``forward_backward``, ``proximal_newton`` and ``stepper``
in that order. They are built on ``metric``, ``penalty``, ``prox`` and ``priors``, and those on
``vectors``, ``domain`` and ``arrays``. Nothing here imports the rest of the package.
"""

"""From whatever the user passed as an operator to blocks."""

import math
from typing import Any

import numpy as np
import pylops
import scipy.sparse
import scipy.sparse.linalg

from ..._core.arrays import Shape, complex_type, real_type
from ..arrays import precision_of
from .black_box import BlackBoxOperator
from .blocks import Blocks, applies_as, own_blocks
from .composition import Stack, as_stack, declared_shape, factors_of
from .matrix import ColumnBlocks, MatrixBlocks, checked_matrix
from .recognition import recognised
from .stack_sweep import BlackBoxBlocks


def is_operator(Op: Any) -> bool:
    """Whether ``Op`` is a PyLops or SciPy operator, as opposed to a matrix."""
    if isinstance(Op, pylops.TorchOperator):
        raise TypeError(
            "A TorchOperator is for PyTorch's autograd. Pass the operator that it was made from. "
            'To keep tensors on their device, call pdmm under use_engine("device").'
        )
    return isinstance(Op, pylops.LinearOperator | scipy.sparse.linalg.LinearOperator)


def _matrix_of(Op: Any, name: str) -> Any:
    if not is_operator(Op):
        if not scipy.sparse.issparse(Op) and np.ndim(Op) == 0:
            raise TypeError(
                f"{name} must be a PyLops or SciPy LinearOperator, a NumPy matrix or a SciPy "
                f"sparse matrix, got {type(Op).__name__}."
            )
        return checked_matrix(Op, name)
    # Derived operators keep the attribute A of the original, which is not what they apply.
    if applies_as(Op, pylops.MatrixMult):
        return checked_matrix(Op.A, name)
    return None


def data_shape_of(Op: Any) -> Shape:
    """The operator's ``dimsd``, with the frames that a stack of like operators does not report."""
    outer = [factor for factor in factors_of(Op) if not np.isscalar(factor)][-1]
    if applies_as(outer, pylops.VStack):
        frames = {data_shape_of(part) for part in outer.ops}
        if len(frames) == 1 and len(frame := frames.pop()) > 1:
            return (len(outer.ops), *frame)
    return declared_shape(Op, "dimsd")


def model_shape(Op: Any) -> Shape:
    """The operator's ``dims``, with the shape that a stack of unlike operators has lost."""
    dims = declared_shape(Op, "dims")
    if applies_as(Op, pylops.VStack) and len(dims) == 1:
        shaped = {shape for part in Op.ops if len(shape := model_shape(part)) > 1}
        return shaped.pop() if len(shaped) == 1 else dims
    return dims


class OperatorInfo:
    """An operator's shapes, precision and realness, known before the type of x is chosen."""

    def __init__(self, Op: Any, name: str = "Op", *, tuned: bool = False) -> None:
        """If ``tuned``, a stack may be replaced by the tuned blocks that it proves to be."""
        self._own = own_blocks(Op)
        self._matrix = _matrix_of(Op, name)
        self._black_boxes: list[BlackBoxOperator] = []
        self._stack, self._passes = Stack([Op]), 0
        shaped = Op if is_operator(Op) else self._matrix
        self.dims, self.dimsd = model_shape(shaped), data_shape_of(shaped)
        #: The further axes of x, if the operator is a matrix that is applied to each column.
        self.columns: Shape = ()
        if self._matrix is not None and self._matrix.shape != shaped.shape:
            self.columns = self.dims[1:]
        #: Whether the user has asked for flat vectors from an operator that has shapes.
        self.flat = bool(getattr(Op, "forceflat", None)) and np.size(Op.dims) > 1
        if self._own is None and self._matrix is None:
            self._stack = as_stack(Op)
            self._own, self._passes = recognised(self._stack) if tuned else (None, 0)
        if self._own is not None:
            self.precision, self.is_real = real_type(self._own.dtype), False
        elif self._matrix is not None:
            self.precision = real_type(self._matrix.dtype)
            self.is_real = self._matrix.dtype.kind != "c"
        else:
            self.precision = precision_of(Op.dtype)
            self.is_real = self._test_stack(name)

    def _test_stack(self, name: str) -> bool:
        """Probe each operator, and say whether the whole maps real vectors to real vectors."""
        blocks, scale, inner, dtype = self._stack
        for part in blocks if inner is None else [*blocks, inner]:
            self._black_boxes.append(BlackBoxOperator(part, name))
            if dtype is not None:  # Memory must not grow with the number of blocks.
                self._black_boxes[-1].forget()
        real = all(part.is_real for part in self._black_boxes)
        if dtype is not None and dtype.kind != "c" and not real:
            raise self._black_boxes[0].loses_imaginary_part()
        return real and not complex(scale).imag

    @property
    def modes(self) -> int:
        """The incoherent modes, whose intensities every frame of the counts adds."""
        return 1 if self._own is None else self._own.modes

    def take_columns(self, shape: Shape, axis: int) -> None:
        """Apply a matrix to each column, if ``shape``, of y (axis 0) or x (axis 1), has several."""
        if self._matrix is None or self.columns or len(shape) != 2:
            return
        if shape[0] == self._matrix.shape[axis] and shape[1] > 1:
            self.columns = shape[1:]
            self.dims, self.dimsd = ((self._matrix.shape[a], *self.columns) for a in (1, 0))

    @property
    def passes(self) -> int:
        """The applications spent on probing."""
        return self._passes + max((part.passes for part in self._black_boxes), default=0)

    def _finer(self, data_shape: Shape | None) -> Shape:
        """Its ``dimsd``, or if that is flat the shape of the data."""
        if data_shape is None or math.prod(data_shape) != math.prod(self.dimsd) or self.dimsd[1:]:
            return self.dimsd
        return tuple(size for size in data_shape if size > 1) or self.dimsd

    def blocks(
        self,
        complex_model: bool,
        data_shape: Shape | None = None,
        *,
        real_linear_allowed: bool = False,
        trusted: bool = False,
    ) -> Blocks:
        """The blocks, verified for this kind of x unless ``trusted``, in a finer ``data_shape``."""
        if self._own is not None:
            return self._own if complex_model else self._own.for_real_model()
        dimsd = self._finer(data_shape)
        real = self.is_real and not complex_model
        dtype = self.precision if real else complex_type(self.precision)
        if self.columns:
            return ColumnBlocks(self._matrix, self.columns, dtype)
        if not self._black_boxes:
            return MatrixBlocks(self._matrix, self.dims, dimsd, dtype)
        blocks, scale, inner, _ = self._stack
        operators, first = (
            self._black_boxes[: len(blocks)],
            None if inner is None else self._black_boxes[-1],
        )
        if first is not None and not trusted:
            first.verify(complex_model, real_linear_allowed=real_linear_allowed)
        complex_input = (
            complex_model or not (first is None or first.is_real) or bool(complex(scale).imag)
        )
        for operator in () if trusted else operators:
            operator.verify(complex_input, real_linear_allowed=real_linear_allowed)
        return BlackBoxBlocks(
            operators,
            (self.dims, dimsd),
            dtype,
            scale if complex(scale).imag else scale.real,
            first,
        )

"""The sweep: the only way in which a solver meets the operator and the data."""

import itertools
from collections.abc import Callable, Mapping, Sequence, Set
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from ..._core.arrays import Array, spans
from ..._core.domain import Domain
from ..._core.likelihood import least_mean, roundoff_of
from ..devices.array import is_on_a_device
from ..kernels.batch_data import BatchData
from ..kernels.dense import KERNELS, POISSON, SMOOTHED, TEMPERED, WEIGHTED
from ..kernels.engine import engine_for
from ..kernels.likelihood import poisson_cost
from ..machine.checks import NonFiniteError
from ..machine.ranks import Ranks
from ..machine.threads import parallel_map
from ..machine.totals import all_finite
from ..operators.blocks import Blocks
from ..operators.matrix import MatrixBlocks
from .batches import Batch, BatchFunction, Part, among_all_frames, sweep_part
from .counts import Counts, Summary, combined, summarise
from .dense import DenseSweeps
from .response import Response
from .transmission import Transmission
from .working import Working

#: The blocks whose results are held at once. Each may be as large as a frame.
_BATCHES_IN_A_RUN = 128


_Value = TypeVar("_Value", bound=tuple[Any, ...])
#: Weights are kept from one product to the next for up to so many measurements.
_KEPT_WEIGHTS = 2**18


class _Tally:
    passes = 0.0
    #: Called before each sweep.
    watcher: Callable[[], Any] | None = None


@dataclass(frozen=True, eq=False)
class BatchedLikelihood:
    """The core's `Likelihood`, a batch of counts at a time, over all threads and ranks.

    It is a value: `dataclasses.replace` makes a variant, and their passes are counted together.
    """

    parts: Sequence[Part]
    domain: Domain
    ranks: Ranks
    #: One engine for all ranks, so that the replicated model is rounded alike everywhere.
    engine: str
    summary: Summary
    #: Where each part's frames lie among those of the operators of all ranks, and how many they
    #: are.
    spans: Sequence[slice]
    frames: int
    #: With ``phase=``: the map from the unknown c, which ``domain`` then describes, to the wave.
    transmission: Transmission | None = None
    #: What a pass over these frames counts as, if they are a patch of a scan.
    share: float = 1.0
    _tally: _Tally = field(default_factory=_Tally)

    @classmethod
    def of(
        cls, given: Sequence[tuple[Blocks, Counts, Response | None]], domain: Domain, ranks: Ranks
    ) -> Self:
        """Join this process's operators, counts and responses with those of the other ranks."""
        parts = [Part(*entry) for entry in given]
        sizes = ranks.gather(sum(part.blocks.work for part in parts), "sizes")
        engine = engine_for(sum(sizes), is_on_a_device(parts[0].counts.values))
        ranks.agree(engine=engine, response=any(part.response is not None for part in parts))
        frames = ranks.spans([part.blocks.dimsd[0] // part.blocks.modes for part in parts])
        return cls(parts, domain, ranks, engine, _summary(parts, ranks), *frames)

    @property
    def operators(self) -> list[Blocks]:
        """This process's operators. Only an MPI rank can have more than one."""
        return [part.blocks for part in self.parts]

    @property
    def sources(self) -> list[Counts]:
        """The counts behind each of them."""
        return [part.counts for part in self.parts]

    @property
    def responses(self) -> list[Response | None]:
        """The detector's response behind each of them."""
        return [part.response for part in self.parts]

    @property
    def operator(self) -> Blocks:
        """The first operator, for what all of them have in common."""
        return self.parts[0].blocks

    @property
    def counts(self) -> Counts:
        """The first operator's counts, likewise."""
        return self.parts[0].counts

    def summarised(self) -> Self:
        """The same, with its summary made afresh."""
        return replace(self, summary=_summary(self.parts, self.ranks))

    def with_counts(self, counts: Sequence[Counts]) -> Self:
        """The same operators with other data."""
        parts = [old._replace(counts=new) for old, new in zip(self.parts, counts, strict=True)]
        return replace(self, parts=parts).summarised()

    def with_background(self, level: Array | float) -> Self:
        """The same over another background. The summary, which sets only scales, is kept."""
        parts = [part._replace(counts=part.counts.with_background(level)) for part in self.parts]
        return replace(self, parts=parts)

    def with_blocks(self, blocks: Sequence[Blocks]) -> Self:
        """The same data behind other operators."""
        parts = [old._replace(blocks=new) for old, new in zip(self.parts, blocks, strict=True)]
        return replace(self, parts=parts)

    def with_responses(self, responses: Sequence[Response | None]) -> Self:
        """The same data behind other responses. The operators are cut into their whole bins."""
        parts = [
            Part(blocks if response is None else blocks.aligned(response.bin), counts, response)
            for (blocks, counts, _), response in zip(self.parts, responses, strict=True)
        ]
        return replace(self, parts=parts)

    def with_parts(self, operators: Sequence[Blocks], sources: Sequence[Counts]) -> Self:
        """The same with other forms of its operators and its counts. The summary is kept."""
        return replace(self, parts=list(map(Part, operators, sources, self.responses)))

    def at(self, values: Mapping[str, Array]) -> Self:
        """The same with these ``values`` for the background and for settings of the operator.

        Every rank has a setting for the frames of all ranks, and each operator is given its rows.
        """
        if self.transmission and (own := values.keys() & self.transmission.settings.keys()):
            sample = self.transmission.with_settings({name: values[name] for name in own})
            rest = {name: value for name, value in values.items() if name not in own}
            return replace(self, transmission=sample).at(rest)
        settings = {name: value for name, value in values.items() if name != "background"}
        operators = []
        for (blocks, _, _), span in zip(self.parts, self.spans, strict=True):
            rows = {k: v[span] if k in blocks.per_frame else v for k, v in settings.items()}
            operators.append(blocks.with_settings(rows) if rows else blocks)
        if (level := values.get("background")) is None:
            return self.with_blocks(operators)
        return self.with_blocks(operators).with_background(
            level if np.ndim(level) else float(level)
        )

    def requiring_grad(self, names: Set[str]) -> Self:
        """The same, with sweeps that add the gradients in the settings of these ``names``."""
        sample = self.transmission
        if sample and (own := names & sample.settings.keys()):
            sample, names = sample.with_settings({}, own), names - own
        operators = [blocks.with_settings({}, names) for blocks in self.operators]
        return replace(self.with_blocks(operators), transmission=sample)

    def counted_with(self, whole: "BatchedLikelihood") -> Self:
        """The same, with its passes counted as a share of those over the ``whole``."""
        share = whole.share * self.summary.used / whole.summary.used
        return replace(self, share=share, _tally=whole._tally)

    @property
    def of_the_wave(self) -> Self:
        """The measurements of the operator's own input, also with ``phase=``."""
        if self.transmission is None:
            return self
        return replace(self, domain=self.transmission.domain, transmission=None)

    def wave(self, x: Array) -> Array:
        """The operator's input at the unknown ``x``."""
        return x if self.transmission is None else self.transmission.wave(x)

    @property
    def floor(self) -> float:
        """The least mean count."""
        return least_mean(self.summary.mean, self.domain.dtype)

    @property
    def passes(self) -> int:
        """The applications of the operator and of its adjoint so far."""
        return round(self._tally.passes)

    def spend(self, passes: int) -> None:
        """Count applications of the operator or its adjoint."""
        self._tally.passes += passes * self.share

    def watch(self, watcher: Callable[[], Any] | None) -> Callable[[], Any] | None:
        """Call ``watcher`` before every sweep from now on. Returns the one that it replaces."""
        before, self._tally.watcher = self._tally.watcher, watcher
        return before

    @property
    def matrix(self) -> Any:
        """The operator as a dense or sparse matrix, if it is one."""
        is_plain = not (self.ranks.distributed or self.has_response or self.transmission)
        return self.parts[0].blocks.matrix if is_plain else None

    @property
    def is_global(self) -> bool:
        """Whether it is known of every rank's operator that each measurement sees all of x."""
        mine = all(part.blocks.core.is_global for part in self.parts)
        return all(self.ranks.gather(mine, "reach"))

    @property
    def has_response(self) -> bool:
        """Whether the counts see the intensities through a response, or add modes."""
        return any(part.response is not None for part in self.parts)

    def require_linear(self, what: str) -> None:
        """Raise if the operator is that of a thick sample."""
        if not self.parts[0].blocks.is_linear:
            raise ValueError(f"{what} needs a linear operator, and one with slices is not.")

    def working(self) -> AbstractContextManager[None]:
        """The setting for any computation. Overflow is found from the results, not by warnings."""
        uses_blas = any(blocks.uses_blas for blocks in self.operators)
        return Working(self.ranks, self.engine, self.summary.used, uses_blas)

    def _run(
        self, x: Array | None, kernel: BatchFunction, adjoint: bool, raw: bool
    ) -> tuple[Any, Any]:
        if self._tally.watcher is not None:
            self._tally.watcher()
        if self.transmission is None:
            return self._sum_of_parts(x, kernel, adjoint, raw)
        assert x is not None
        wave = self.transmission.wave(x)
        value, image = self.of_the_wave._sum_of_parts(wave, kernel, adjoint, raw)
        if image is not None:
            slopes, image = self.transmission.pulled_back(image, x, wave)
            value, image = value + slopes, self.domain.restrict(image)
        return value, image

    def _sum_of_parts(
        self, x: Array | None, kernel: BatchFunction, adjoint: bool, raw: bool
    ) -> tuple[Any, Any]:
        value: Any = 0.0
        image = None
        for number, part in enumerate(self.parts):
            share, back = sweep_part(part, number, x, kernel, adjoint, raw)
            if adjoint and part.blocks.requires_grad:
                share = among_all_frames(share, part.blocks, self.spans[number])
            value = value + share
            if back is not None:
                back = self.domain.restrict(back)
                image = back if image is None else np.add(image, back, out=image)
        self.spend((x is not None) + adjoint)
        value = self.ranks.add(value, image)
        _require_finite(value, image)
        return value, image

    def sweep(self, x: Array | None, kernel: BatchFunction, raw: bool = False) -> tuple[Any, Array]:
        """The kernel's sum, and the adjoint of what it leaves. With ``x=None`` it fills blocks.

        Behind a response the kernel sees the effective field, which it may only multiply by real
        factors. A ``raw`` kernel sees the field itself, and applies ``batch.response`` on its own.
        """
        return self._run(x, kernel, True, raw or x is None)

    def total(self, x: Array, kernel: BatchFunction, raw: bool = False) -> Any:
        """The kernel's sum over the blocks of ``A x``."""
        return self._run(x, kernel, False, raw)[0]

    def evaluate(self, x: Array, tempered: bool = False) -> tuple[float, Array]:
        """The cost, and half its gradient or a tempered stand-in for that."""
        return self._gradient(x, TEMPERED if tempered else POISSON, self.floor)

    def smoothed(self, x: Array, offset: float) -> tuple[float, Array]:
        """As `evaluate`, for the loss of `smoothed_gradient`."""
        return self._gradient(x, SMOOTHED, offset)

    def _gradient(self, x: Array, form: int, floor: float) -> tuple[float, Array]:
        if (dense := self._dense) is not None:
            loss, gradient = self._as_a_sweep(lambda: dense.sweep(x, form, floor))
        else:
            kernel = KERNELS[form]
            loss, gradient = self.sweep(x, lambda field, batch: kernel(field, batch.read(), floor))
        return max(loss, 0.0), gradient

    def weighted_gram(self, weights: Callable[[BatchData], Array]) -> Callable[[Array], Array]:
        """The product with ``A^H diag(weights) A``."""
        if (dense := self._dense) is not None:
            own = dense.weighted(weights)
            return lambda x: self._as_a_sweep(lambda: dense.sweep(x, WEIGHTED, data=own))[1]
        kept: dict[Any, Array] = {}

        def weigh(field: Array, batch: Batch) -> float:
            key = batch.part, *(part.start for part in batch.place)
            if (values := kept.get(key)) is None:
                values = weights(batch.read())
                if self.summary.used <= _KEPT_WEIGHTS:
                    kept[key] = values
            field *= values
            return 0.0

        return lambda x: self.sweep(x, weigh)[1]

    def gram_and_diagonal(self, x: Array) -> tuple[Array, Array | None]:
        """``G x`` and, if the same reading of a matrix gives it, the diagonal of G."""
        dense, blocks = self._dense, self.operator
        if dense is None or not isinstance(blocks, MatrixBlocks):
            return self.gram(x), None
        image, diagonal, single = self._as_a_sweep(lambda: dense.survey(x, blocks.wants_a_copy))
        if single is not None:
            blocks.take_single(single)
        return image, diagonal

    @cached_property
    def _dense(self) -> DenseSweeps | None:
        matrix = self.matrix if self.engine == "numba" else None
        if isinstance(matrix, np.ndarray) and matrix.flags.c_contiguous:
            return DenseSweeps(matrix, self.counts, self.domain)
        return None

    def _as_a_sweep(self, work: Callable[[], _Value]) -> _Value:
        if self._tally.watcher is not None:
            self._tally.watcher()
        self.spend(2)
        _require_finite(*(found := work())[:2])
        return found

    def cost(self, x: Array) -> float:
        """The cost alone, which takes one pass."""
        floor = self.floor
        return max(
            self.total(x, lambda field, batch: poisson_cost(field, batch.read(), floor)), 0.0
        )

    def roundoff(self, cost: float) -> float:
        """The least change of ``cost`` that rounding does not hide."""
        return roundoff_of(cost, self.summary.mean, self.summary.photons, self.domain.dtype)

    def batches(self) -> list[Batch]:
        """This process's data in pieces that fit the cache."""
        return [
            Batch(number, index, part.counts)
            for number, part in enumerate(self.parts)
            for index in part.counts.chunks()
        ]

    def reduce(self, task: Callable[[Batch], Any]) -> Any:
        """The sum of ``task`` over the blocks, without applying the operator."""
        batches = self.batches()
        runs = (parallel_map(task, batches[run]) for run in spans(len(batches), _BATCHES_IN_A_RUN))
        return self.ranks.add(sum(itertools.chain.from_iterable(runs)))

    def generator(self, batch: Batch, seed: int) -> np.random.Generator:
        """Random numbers that belong to this block, whichever thread asks for them."""
        place = [part.start for part in batch.place]
        return np.random.default_rng([seed, self.ranks.rank, batch.part, len(place), *place])

    def gram(self, x: Array) -> Array:
        """``G x = A^H diag(R^T 1) A x``."""
        if self._dense is not None:
            return self.weighted_gram(lambda data: np.ones_like(data.counts))(x)
        return self.sweep(x, lambda field, batch: 0.0)[1]


def _require_finite(value: Any, image: Array | None) -> None:
    if not (all_finite(value) and (image is None or all_finite(image))):
        raise NonFiniteError(
            "Op returned NaN or infinity, or values whose squares overflow its precision."
        )


def _summary(parts: Sequence[Part], ranks: Ranks) -> Summary:
    mine = combined([summarise(part.counts) for part in parts])
    return Summary(*combined(ranks.gather(mine, "summary")).tolist())

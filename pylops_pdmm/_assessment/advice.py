"""What to tell the user about a fit, in terms of the call that they made."""

from collections.abc import Iterator

from .._core.arrays import Array
from .._operators.scan_sweep import ScanBlocks
from .._preparation.start import has_too_many_nonzeros
from .._problem.frame_unknowns import Brightness, Positions
from .._problem.problem import Problem
from .._problem.scan_unknowns import Probe

_GEOMETRY = "flipped or transposed frames, a wrong sign or order of the positions"


def _not_refined(problem: Problem) -> Iterator[str]:
    names = {unknown.name for unknown in problem.unknowns}
    if Positions.name not in names:
        yield 'errors in the positions (refine="positions")'
    if Brightness.name not in names:
        yield 'a flickering beam (refine="brightness")'
    yield "partial coherence (more modes=)"


def causes_of_misfit(problem: Problem) -> str:
    """What may have left a misfit far above the noise, with remedies that this call can take."""
    domain, causes = problem.domain, []
    if domain.constraint in ("real", "nonnegative"):
        causes.append("an x that is complex, against the constraint")
    elif not domain.is_complex:
        causes.append('an x that is complex, although Op is real (constraint="complex")')
    if problem.penalties:
        causes.append("a penalty that is too strong")
    if not isinstance(problem.measurements.parts[0].blocks, ScanBlocks):
        causes.append("a local minimum (try nstarts=)")
    elif any(isinstance(unknown, Probe) for unknown in problem.unknowns):
        causes += [_GEOMETRY, "a starting probe that is too far off", *_not_refined(problem)]
    else:
        causes += [_GEOMETRY, "a rough probe (refine it with blind_pdmm)"]
    if problem.measurements.parts[0].blocks.fourier:
        causes.append("the FFT convention (fftshift=)")
    if domain.magnitude is not None:
        causes.append("the magnitude")
    if problem.background is None:
        causes.append('the background (background="auto")')
    return f"Suspect {', '.join(causes)}, or the detector's gain and read noise (detector=)."


def lack_of_data(problem: Problem, x: Array) -> str:
    """A sentence if the data cannot determine x and no prior helps them, or else nothing."""
    used, unknowns = int(problem.measurements.summary.used), problem.domain.real_unknowns
    if has_too_many_nonzeros(problem, x):
        return (
            f"The sparse recovery has failed: x has too many non-zeros for {used} measurements to "
            "determine, so its fit proves nothing. Try a larger weight, or more measurements."
        )
    if used >= unknowns or not problem.smooth:
        return ""
    return (
        f"The data cannot determine x: {used} valid measurements are fewer than its {unknowns} "
        "real unknowns. Without a prior it is underdetermined, and a good fit proves nothing."
    )

"""The probe of a large scan, found on a patch.

The first iterations of a run go to the probe, and further modes take a hundred more to settle. But
a few dozen frames say nearly as much about a probe as all do, for a small share of the work.
"""

from ..._problem.model.background import Level
from ..._solvers.run.run import Run
from ..._solvers.run.state import State
from .models import scans_of
from .parameters import Positions, Probe, ScanBrightness
from .patch import has_patches, patch_of
from .probe_modes import add_modes
from .start import lit_as_counted
from .trials import trials_on

#: The frames in the patch, and the least multiple of them for which a rehearsal pays.
_PATCH, _LEAST_MULTIPLE = 64, 4
#: The steps on the object and one probe, then those with the rest, and those with further modes.
_OPENING, _STEPS, STEPS_WITH_MODES = 10, 20, 80


def pays(run: Run) -> bool:
    """Whether the scan is large enough, and nothing that is known of x would be lost on a patch."""
    model, domain = run.given.likelihood, run.given.domain
    is_large = model.frames >= _LEAST_MULTIPLE * _PATCH and scans_of(model)[0].is_linear
    return is_large and not domain.has_a_place and has_patches(model)


def rehearse(modes: int, run: Run, state: State) -> State:
    """The stage that takes the probe, in so many ``modes``, and any background from a patch."""
    model = run.problem(state).likelihood
    patch, x = patch_of(model, state.x, _PATCH)
    others = [p for p in run.named() if isinstance(p, Positions | ScanBrightness)]
    backgrounds = [
        run.parameters[key] for key in state.free if isinstance(run.parameters[key], Level)
    ]
    trials = trials_on(patch, [*others, *backgrounds])
    shared = {name: state.values[name] for name in ["probe"] + ["background"] * len(backgrounds)}
    found = State(x, shared, (Probe(held=True).key, *(p.key for p in backgrounds)))
    found = trials.trial(found, _OPENING).freeing(*(p.key for p in others))
    found = trials.trial(
        add_modes(modes, trials, found), _STEPS if modes == 1 else STEPS_WITH_MODES
    )
    return lit_as_counted(run, state.with_values({name: found.values[name] for name in shared}))

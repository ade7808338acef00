"""The plant, and its start, that the simulator's options describe."""

import numpy as np

from ..errors import OptionError
from ..numerics import Array
from ..options import SimulatorOptions
from .base import Plant
from .duffing import PAPER_START, Duffing
from .kdv import PROFILES, KdV

_MAX_STEPS = 100_000


def make_plant(options: SimulatorOptions) -> Plant:
    """Return the plant, as in the paper except where the options say otherwise."""
    names = ["dt", "noise", "episodes", "episode_steps"] + ["probes"] * (options.plant == "kdv")
    given = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    plant = KdV(**given) if options.plant == "kdv" else Duffing(**given)
    if plant.episodes * plant.episode_steps > _MAX_STEPS:
        raise OptionError(f"too large: episodes times episode_steps may be {_MAX_STEPS:,} at most")
    if plant.dt > (longest := 0.05 if options.plant == "kdv" else 10):
        raise OptionError(f"dt may be {longest} s at most for {options.plant}")
    return plant


def initial_state(plant: Plant, options: SimulatorOptions) -> Array:
    """Return the state from which the closed loop starts."""
    given, is_kdv = options.initial_state, isinstance(plant, KdV)
    if given is None:
        rng = np.random.default_rng([options.seed, 2**31])
        return plant.draw(rng, 1)[0] if is_kdv else np.array(PAPER_START)
    if len(given) != (count := 3 if is_kdv else 2) or max(map(abs, given)) > 1e3:
        raise OptionError(f"initial_state needs {count} entries, of size 1000 at most")
    return np.array(given) @ PROFILES if is_kdv else np.array(given)

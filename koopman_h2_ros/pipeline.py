"""The two entry points from data: `identify` and `design`."""

from typing import Any

from .control.controller import Controller
from .data.episodes import Data
from .identification.model import Model
from .identification.prediction import best_predictor
from .identification.presets import identify_candidates
from .numerics import single_threaded
from .options import DesignOptions, ModelOptions
from .synthesis.selection import Design, select_design


def identify(datasets: Any, dt: float | None = None, **options: Any) -> Model:
    """Fit the model that predicts held-out data best.

    Parameters
    ----------
    datasets : list of lists of Episode
    dt : float, optional
        The period in seconds; episodes from `read_log` know their own.
    **options
        The options of identification, such as `degree` and `delays`; see docs/options.md.

    Examples
    --------
    >>> import numpy as np
    >>> from koopman_h2_ros import Episode
    >>> u = np.random.default_rng(0).uniform(-1, 1, 200)
    >>> x = np.append(0, np.convolve(u, 0.5 ** np.arange(200))[:200])  # x+ = x / 2 + u
    >>> identify([[Episode(x, u)]], dt=0.1).A.round(6).tolist()
    [[0.5]]
    """
    parsed = ModelOptions.parse({"dt": dt, **options})
    with single_threaded():
        return best_predictor(Data.gather(datasets, parsed.dt), parsed)


def explain(data: Data, options: DesignOptions) -> Design:
    """Run both stages of a design, and keep the evidence."""
    with single_threaded():
        return select_design(identify_candidates(data, options), options)


def design(datasets: Any, dt: float | None = None, **options: Any) -> Controller:
    """Design a controller with a certified H2 bound from data.

    Parameters
    ----------
    datasets : list of lists of Episode
        One model is fitted to each inner list; a single one is split.
    dt : float, optional
        The period in seconds; episodes from `read_log` know their own.
    **options
        `state_weights`, `input_weights`, `preset` and the rest of docs/options.md.

    Raises
    ------
    ValueError
        As DataError, OptionError or SynthesisError, with the cause and the remedy.

    Examples
    --------
    >>> from koopman_h2_ros.plants import Duffing
    >>> datasets = [Duffing().dataset(0, index) for index in range(4)]
    >>> controller = design(datasets, dt=0.1, state_weights=[10, 1], input_weights=[1])
    >>> bool(controller.step([0.5, 0.0])[0] < 0)
    True
    """
    parsed = DesignOptions.parse({"dt": dt, **options})
    return Controller(explain(Data.gather(datasets, parsed.dt), parsed).law)

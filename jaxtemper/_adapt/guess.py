"""What is known of each rung before the first step."""

from typing import NamedTuple

import numpy as np

from jaxtemper._adapt.fitting import Fit
from jaxtemper._problem import Findings


class Guess(NamedTuple):
    """It is plain data, so that one process can make it for all."""

    betas: np.ndarray
    position: list[np.ndarray]  # The leaves of the held form, ending in `(replica, chain)`.
    scales: np.ndarray  # `(rung, coordinate)`.
    findings: Findings
    notes: list[str]
    is_endless: bool  # The prior cannot be normalised.
    walkers: np.ndarray  # Points `(coordinate, walker)` of the hottest rung.
    prior_draws: np.ndarray | None = None
    # These come from the annealing.
    fits: list[Fit] | None = None
    step_sizes: np.ndarray | None = None
    is_one_well: bool = False  # Walkers from all over the prior came down to one place.
    found: object = None  # By a search, for the adapter that goes on with it.

"""Every adapter and recorder. A new one is a file of its own, and an entry here."""

from jaxtemper import _adapt, _modes, _record

# Each sees the work of the earlier ones.
ADAPTERS: tuple[type[_adapt.Adapter], ...] = (
    _adapt.StepSize,
    _adapt.Metric,
    _adapt.Trajectory,
    _modes.ModeFit,
    _adapt.Spacing,
    _adapt.Dynamics,
    _adapt.Band,
    _adapt.LogWeights,
)
RECORDERS: tuple[type[_record.Recorder], ...] = (
    _record.Counts,
    _record.ProbeMeans,
    _record.Draws,
    _record.Sums,
    _record.Pairs,
    _record.Sample,
    _record.Occupancy,
    _record.Trail,
    _record.Bias,
    _modes.Weighing,
)

"""Every adapter and recorder."""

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
RECORDERS = tuple(_record.Recorder.kinds)  # Each that the folders above have defined.

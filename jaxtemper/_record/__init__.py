"""The recorders: what is kept of the draws, one kind to a file."""

from jaxtemper._record.bias import Bias
from jaxtemper._record.counts import Counts
from jaxtemper._record.draws import DrawObserver, Draws, draw_shapes
from jaxtemper._record.means import ProbeMeans
from jaxtemper._record.pairs import PairObserver, Pairs
from jaxtemper._record.record import Record, Recorder, Recording
from jaxtemper._record.sample import Sample, sample_budget
from jaxtemper._record.sums import Sums
from jaxtemper._record.tables import EnergyTable, RungTable
from jaxtemper._record.visits import Occupancy, Trail

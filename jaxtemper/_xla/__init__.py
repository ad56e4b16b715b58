"""Array tools that exist for XLA's sake. Each equals a plain form, and is tested against it."""

from jaxtemper._xla.accelerator import filling_chains, memory_of, tile_bytes, tile_width, to_host
from jaxtemper._xla.angles import angle_of
from jaxtemper._xla.cost import Cost, cost_of, inner_programs, peak_bytes
from jaxtemper._xla.cpu import (
    aligned_empty,
    lanes_at_once,
    num_cores,
    one_blas_thread,
    thread_pool,
    tiling,
)
from jaxtemper._xla.fingerprint import calls_python, digest_of, fingerprint, traced
from jaxtemper._xla.fusion import blend, longest, materialize, reduce_axis
from jaxtemper._xla.gradients import NoGradientError, value_and_gradient
from jaxtemper._xla.indexing import place, ranks, row_indices, take
from jaxtemper._xla.lanes import each_replica, in_pieces, is_same, lanes, lanes_agree, plain_map
from jaxtemper._xla.loops import Bound, Looping, counted, loops_in, repeated_while, with_bounds
from jaxtemper._xla.options import light_jit, loop_options, quick_jit, repeatable, scatter_jit
from jaxtemper._xla.pytrees import (
    Function,
    classes_in,
    num_bytes,
    part,
    shapes_of,
    static,
    unstacked,
)
from jaxtemper._xla.settings import (
    callers_rules,
    chosen_devices,
    host_driven,
    is_accelerated,
    is_on_cpu,
    off_mesh,
    standard_promotion,
)
from jaxtemper._xla.slips import narrow_sums, stray_indices
from jaxtemper._xla.streams import Purpose, Stream, indices, one_key, raw_keys, threefry, wrap_key

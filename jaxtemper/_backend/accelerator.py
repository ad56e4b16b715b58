"""What an accelerator needs: enough work to fill it, tiles that fit in it, and few waits."""

import functools
import math

import jax
import numpy as np

from jaxtemper._backend.settings import is_accelerated

# Kernels over so many numbers take about as long to run as to launch, on a card such as the H100.
_FILLING = 2**21
_MOST_CHAINS = 2**14  # On each device. With more, the host's work on each chain is what counts.
_TILE_BYTES = 2**31  # Larger arrays would run no faster.
_PINNED_BYTES = 2**18
_TILE_SHARE, _USABLE = 0.25, 0.7  # Of a device's memory.


def filling_chains(numbers_per_chain: int) -> int:
    """The chains that keep one device busy, as a power of two."""
    return min(2 ** round(math.log2(max(_FILLING / numbers_per_chain, 1))), _MOST_CHAINS)


def to_host(arrays: list[jax.Array]) -> list[np.ndarray]:
    """An accelerator's arrays cross together, so the host waits once. A CPU's need no copy.

    Large ones go to pinned memory, which is 25 times as fast on an H100. It is for brief use.
    """
    if not is_accelerated():
        return list(map(np.asarray, arrays))
    return jax.device_get([x if x.nbytes < _PINNED_BYTES else _pinned(x) for x in arrays])


def _pinned(array: jax.Array) -> jax.Array:
    return jax.device_put(array, array.sharding.with_memory_kind("pinned_host"))


@functools.cache
def memory_of(device: jax.Device) -> float:
    """In bytes. It is infinite for a device that shares the host's."""
    return (device.memory_stats() or {}).get("bytes_limit", math.inf)


def tile_bytes(device: jax.Device) -> float:
    """The room for the temporary arrays of a step."""
    return min(_TILE_BYTES, _TILE_SHARE * memory_of(device))


def tile_width(lanes: int, devices: list[jax.Device], numbers: int, lane_bytes: int) -> int:
    """The lanes in a tile, over all devices, if each has so many numbers and bytes in a step.

    A tile that just fills the device also stays in its cache.
    """
    if lane_bytes > _USABLE * (memory := memory_of(devices[0])):
        raise ValueError(
            f"One step of a single chain would need {lane_bytes / 1e9:,.1f} GB for the temporary "
            f"arrays of all its replicas, and the device {devices[0]} has {memory / 1e9:.1f} GB. "
            "Use fewer rungs, or have the target take its data in pieces, with jax.lax.map and "
            "jax.checkpoint."
        )
    most = max(1, min(tile_bytes(devices[0]) / lane_bytes, _FILLING / numbers))
    each = math.ceil(lanes / len(devices))
    count = math.ceil(each / 2 ** int(math.log2(most)))
    width = math.ceil(each / count)
    # A kernel loads whole vectors only from rows that are aligned.
    return (width + -width % 32 * (count > 1 and width > 32)) * len(devices)

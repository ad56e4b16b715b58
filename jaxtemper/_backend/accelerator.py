"""What an accelerator needs: enough work to fill it, tiles that fit in it, and few waits."""

import math

import jax
import numpy as np

from jaxtemper._backend.settings import is_on_cpu

# Kernels over so many numbers take about as long to run as to launch, on a card such as the H100.
_FILLING = 2**21
_MOST_CHAINS = 2**14  # On each device. With more, the host's work on each chain is what counts.
_TILE_BYTES = 2**31  # Larger arrays would run no faster.
_TILE_SHARE, _USABLE = 0.25, 0.7  # Of a device's memory.


def filling_chains(numbers_per_chain: int) -> int:
    """The chains that keep one device busy, as a power of two."""
    return min(2 ** round(math.log2(max(_FILLING / numbers_per_chain, 1))), _MOST_CHAINS)


def to_host(arrays: list[jax.Array]) -> list[np.ndarray]:
    """An accelerator's arrays cross together, so the host waits once. A CPU's need no copy."""
    return list(map(np.asarray, arrays)) if is_on_cpu() else jax.device_get(arrays)


def memory_of(device: jax.Device) -> float:
    """In bytes. It is infinite for a device that shares the host's."""
    return (device.memory_stats() or {}).get("bytes_limit", math.inf)


def tile_bytes(device: jax.Device) -> float:
    """The room for the temporary arrays of a step."""
    return min(_TILE_BYTES, _TILE_SHARE * memory_of(device))


def tile_width(lanes: int, devices: list[jax.Device], lane_bytes: int) -> int:
    """The lanes in a tile, over all devices, if a step needs so many bytes for each."""
    if lane_bytes > _USABLE * (memory := memory_of(devices[0])):
        raise ValueError(
            f"One step of a single chain would need {lane_bytes / 1e9:,.1f} GB for the temporary "
            f"arrays of all its replicas, and the device {devices[0]} has {memory / 1e9:.1f} GB. "
            "Use fewer rungs, or have the target take its data in pieces, with jax.lax.map and "
            "jax.checkpoint."
        )
    each, most = math.ceil(lanes / len(devices)), max(1, int(tile_bytes(devices[0]) / lane_bytes))
    return math.ceil(each / math.ceil(each / most)) * len(devices)

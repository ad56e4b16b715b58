"""Ways for `jt.replica_exchange` to move replicas between rungs."""

from jaxtemper.swaps._schemes import even_odd, gibbs, jump_process

__all__ = ["even_odd", "gibbs", "jump_process"]

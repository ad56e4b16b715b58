"""Langevin integrators. With a step size that is given, they carry a time-step bias.

With β the coldest rung, each discretises the paper's dx = -R ∇V dt + √(2/β) dW or its inertial
form. R is β_k/β for a replica that holds rung k, and R_j in the averaged dynamics. Each makes one
force evaluation per step, and also serves as a kernel of `jt.replica_exchange`.
"""

from jaxtemper.integrators._langevin import baoab, euler_maruyama, leimkuhler_matthews

__all__ = ["baoab", "euler_maruyama", "leimkuhler_matthews"]

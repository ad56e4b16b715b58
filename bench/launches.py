"""The kernels that a GPU launches in a step of `jt.sample`, and how often the host waits for it.

`python -m bench launches CARD` compiles for the card that this XLA description (a `.txtpb`) gives,
and needs no GPU: only JAX's CUDA plugin, and `ptxas` on the path. Nothing runs on the card, so it
proves no answer and no time.
"""

import contextlib
import functools
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
from jax.experimental import topologies

import jaxtemper as jt
from bench import plain
from bench.problems import every_method
from jaxtemper._chains import stretches

RUNGS, CHAINS, LEAPFROG_STEPS = 10, 4096, 8
_LAUNCHES = {"fusion", "copy", "custom-call", "sort", "scatter"}
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*?^}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"^ +(?:ROOT )?%\S+ = .*? ([a-z][a-z-]*)\((.*)$", re.MULTILINE)


class Count(NamedTuple):
    launches: float
    waits: float


def counted(program: str) -> Count:
    """For one call of a compiled program, given as text.

    The host waits at a branch, and in each round of a loop whose length XLA does not know. Such a
    loop counts as one round.
    """
    found = list(_COMPUTATION.finditer(program))
    bodies = {match[2]: match[0] for match in found}

    def inside(name: str) -> Count:
        launches = waits = 0.0
        for operation, rest in _INSTRUCTION.findall(bodies[name]):
            launches += operation in _LAUNCHES
            if operation in ("while", "conditional", "call"):
                known = re.search(r'"known_trip_count":{"n":"(\d+)"', rest)
                waits += operation != "call" and not known
                called = re.findall(r"(?<!condition=)%([\w.-]+)", rest)
                for inner in map(inside, filter(bodies.__contains__, called)):
                    rounds = int(known[1]) if known else 1
                    launches, waits = (
                        launches + rounds * inner.launches,
                        waits + rounds * inner.waits,
                    )
        return Count(launches, waits)

    return inside(next(match[2] for match in found if match[1]))


class Program(NamedTuple):
    """A jitted function, the shapes of its arrays, and its other arguments."""

    function: Any
    shapes: Any
    static: tuple[Any, ...] = ()

    def for_card(self, card: Any) -> Any:
        there = jax.sharding.SingleDeviceSharding(card)
        shapes = jax.tree.map(lambda x: x.update(sharding=there), self.shapes)
        return self.function.lower(*shapes, *self.static).compile()


@contextlib.contextmanager
def stretches_of_runs() -> Iterator[list[list[Program]]]:
    """Give runs the accelerator's form. It yields their stretches, and their gauge's readings."""
    seen: list[list[Program]] = [[], []]
    compiled = stretches.compiled

    def spies(options: Any) -> list[Any]:
        def lower(programs: list[Program], function: Any, count: int, *arguments: Any) -> Any:
            shapes = jax.eval_shape(lambda: arguments[:count])
            programs.append(Program(function, shapes, arguments[count:]))
            return function.lower(*arguments)

        given = zip(seen, compiled(options), (4, 3), strict=True)
        return [mock.Mock(lower=functools.partial(lower, *each)) for each in given]

    with (
        mock.patch.dict(os.environ, JAXTEMPER_LOOP="accelerator"),
        mock.patch.object(stretches, "compiled", spies),
    ):
        yield seen


def row(name: str, card: Any, parts: list[tuple[Program, float]]) -> dict[str, Any]:
    """For a step that calls each of these programs so often."""
    launches = waits = moved = 0.0
    for program, share in parts:
        compiled = program.for_card(card)
        count = counted(compiled.as_text())
        launches, waits = launches + share * count.launches, waits + share * count.waits
        moved = max(moved, compiled.memory_analysis().temp_size_in_bytes)
    found = {"name": name, "launches": launches, "waits": waits, "megabytes": moved / 1e6}
    print(found, flush=True)
    return found


def sampled(method: Any, system: jt.systems.System, **options: Any) -> tuple[Any, jt.Result]:
    """The programs with which a run on this system draws, and the calls of each in a step."""
    options |= {"beta_max": system.beta_max, "beta_min": system.beta_min, "reference": None}
    options |= {"num_temperatures": RUNGS, "num_chains": CHAINS, "num_samples": 32}
    with stretches_of_runs() as (steps, readings), warnings.catch_warnings():
        warnings.simplefilter("ignore", jt.TemperingWarning)  # The run is far too short.
        is_tuned = method is not None and getattr(method._kernel, "step_size", 0) is None
        warm_up = 20 if is_tuned and not method._kernel._is_exact else 0
        result = jt.sample(
            0,
            system.potential,
            system.initial_position,
            method=method,
            num_warmup=warm_up,
            **options,
        )
    stretch = steps[-1].static[0]
    parts = [(steps[-1], 1 / (stretch.draws * stretch.steps))]
    if readings:
        parts.append((readings[-1], 1 / stretches.gauge.period(result.method, is_tuning=False)))
    return parts, result


def by_hand(system: jt.systems.System, num_steps: int = 16) -> tuple[Program, float]:
    position = jnp.zeros((CHAINS, RUNGS, *jax.eval_shape(lambda: system.initial_position).shape))
    run = functools.partial(plain.run, system.potential, LEAPFROG_STEPS, num_steps)
    rungs = jnp.ones(RUNGS)
    shapes = jax.eval_shape(
        lambda: (jax.random.key(0), plain.evaluated(system.potential, position), rungs, rungs)
    )
    return Program(jax.jit(run, donate_argnums=1), shapes), 1 / num_steps


def measure(description: Path) -> dict[str, Any]:
    card = topologies.get_topology_desc(
        platform="cuda", target_config=description.read_text(), topology="1x1x1"
    ).devices[0]
    system = jt.systems.many_well()
    rows = [row("Written plainly", card, [by_hand(system)]) | {"forces": LEAPFROG_STEPS}]
    for name, method in every_method().items():
        parts, result = sampled(method, system)
        rows.append(row(name, card, parts) | {"forces": int(result.method._kernel._evaluations)})
    return {"card": card.device_kind, "rows": rows}

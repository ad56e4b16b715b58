"""A summary says what matters first, in round figures."""

import jax.numpy as jnp
import numpy as np

import jaxtemper as jt

SMALL = {"betas": [1.0], "num_chains": 16, "num_samples": 500}


def rows_of(result):
    return [line.split("  ")[0] for line in repr(result).split("\n\n")[-3].splitlines()[1:]]


def test_single_numbers_come_before_group_effects():
    start = {"effects": jnp.zeros(30), "levels": jnp.zeros(30), "width": 0.0}
    result = jt.sample(0, lambda x: sum(jnp.sum(leaf**2) for leaf in x.values()), start, **SMALL)
    rows = rows_of(result)
    assert rows[:3] == ["energy", "x['width']", "x['effects'][0]"]
    assert "x['levels'][3]" in rows


def test_a_free_cluster_shows_no_coordinate():
    system = jt.systems.lennard_jones(2)
    result = jt.sample(
        0,
        system.potential,
        system.initial_position,
        beta_max=system.beta_max,
        beta_min=system.beta_min,
    )
    assert rows_of(result) == ["energy"]


def test_an_angle_on_the_edge_of_its_cell_shows_its_circular_mean():
    result = jt.sample(0, lambda x: 30 * jnp.cos(x + 0.05), 3.0, **SMALL)
    line = next(line for line in repr(result).splitlines() if line.startswith("x "))
    assert abs(float(line.split()[1]) - (np.pi - 0.05)) < 0.02


def test_a_mode_of_no_weight_is_left_out():
    result = jt.sample(0, lambda x: 30 * (x**2 - 1) ** 2 + 10 * x, -1.0, modes=[1.0], **SMALL)
    assert len(result.modes) == 2
    assert "ladder alone" not in repr(result) + result._repr_html_()


def test_digits_that_are_only_rounding_are_not_shown():
    assert repr(jt.Estimate(0.999999999999998, 2e-15)) == "1 ± 2.0e-15"
    assert repr(jt.Estimate(1.2341e-12, 4e-15)) == "1.234e-12 ± 4.0e-15"

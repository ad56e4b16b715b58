"""Assertions shared by the statistical tests."""

import warnings

import numpy as np

import jaxtemper as jt


def assert_agrees(estimate, truth, most_error, *, bias=0.0):
    """Within 4.5 standard errors plus a stated time-step `bias`, the error itself being capped."""
    value, stderr = np.asarray(estimate.value), np.asarray(estimate.stderr)
    assert np.all(stderr <= most_error), f"{estimate}: the error is above {most_error}"
    assert np.all(np.abs(value - truth) <= 4.5 * stderr + bias), f"{estimate}, but truth is {truth}"


def heard(fn, *args, **options):
    """Call a function that may warn. Returns its value and the library's warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jt.TemperingWarning)
        value = fn(*args, **options)
    return value, "\n".join(str(w.message) for w in caught if w.category is jt.TemperingWarning)


def doubted(*args, **options):
    """`heard` for `jt.sample`."""
    result, said = heard(jt.sample, *args, **options)
    assert all(message in said for message in result.diagnostics.warnings)
    return result, said

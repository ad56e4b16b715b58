"""The one-planet evidence of the EPRV3 challenge (Nelson et al. 2020), over all periods.

`python -m bench.planet FILE [KEY ...]`. FILE is the challenge's `rvs_0001.txt`, which is not
shipped: times in days, velocities and their errors in m/s.
The entries' median is log₁₀ Z = -193.66.
"""

import sys
import time
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxtemper as jt


def _log_uniform(name: str, low: float, high: float) -> Any:
    return jnp.exp(numpyro.sample(name, dist.Uniform(np.log(low), np.log(high))))


def model(times: Any, velocities: Any, axes: Any, variances: Any) -> None:
    """`axes` and `variances` diagonalise the noise's covariance, but for the jitter."""
    period = _log_uniform("log_period", 1.25, 1e4)
    amplitude = _log_uniform("log_amplitude", 1, 1000) - 1
    jitter = _log_uniform("log_jitter", 1, 100) - 1
    # The Rayleigh distribution below 1, through its distribution function.
    level = numpyro.sample("level", dist.Uniform(0.0, 1.0))
    eccentricity = 0.2 * jnp.sqrt(-2 * jnp.log1p(level * np.expm1(-12.5)))
    periapsis = numpyro.sample("periapsis", dist.Uniform(0.0, 2 * np.pi))
    phase = numpyro.sample("phase", dist.Uniform(0.0, 2 * np.pi))
    offset = numpyro.sample("offset", dist.Uniform(-1000.0, 1000.0))
    mean = phase + 2 * np.pi * times / period
    anomaly = mean + eccentricity * jnp.sin(mean)
    for _ in range(3):  # Newton's method for Kepler's equation.
        slope = 1 - eccentricity * jnp.cos(anomaly)
        anomaly -= (anomaly - eccentricity * jnp.sin(anomaly) - mean) / slope
    radius = 1 - eccentricity * jnp.cos(anomaly)
    cosine = (jnp.cos(anomaly) - eccentricity) / radius
    sine = jnp.sqrt(1 - eccentricity**2) * jnp.sin(anomaly) / radius
    wobble = (cosine + eccentricity) * jnp.cos(periapsis) - sine * jnp.sin(periapsis)
    residual = (velocities - offset - amplitude * wobble) @ axes
    noise = dist.Normal(0.0, jnp.sqrt(variances + jitter**2))
    numpyro.factor("velocities", noise.log_prob(residual).sum())


def posterior(path: str) -> jt.Posterior:
    times, velocities, errors = np.loadtxt(path).T
    lag = times[:, None] - times
    activity = 3 * np.exp(-2 * np.sin(np.pi * lag / 20) ** 2 - lag**2 / 5000)
    variances, axes = np.linalg.eigh(activity + np.diag(errors**2))
    return jt.from_numpyro(model, times, velocities, axes, variances)


def main() -> None:
    if len(sys.argv) < 2:
        print("This benchmark needs data. Run `python -m bench.planet FILE`.")
        return
    for key in map(int, sys.argv[2:] or ["0"]):
        began, target = time.perf_counter(), posterior(sys.argv[1])
        result = jt.sample(key, target, target.sample_prior, max_stderr={"log_evidence": 0.05})
        found = jt.Estimate(*(x / np.log(10) for x in result.log_evidence()))
        print(f"Key {key}: log₁₀ Z = {found} in {time.perf_counter() - began:.0f} s\n{result}\n")


if __name__ == "__main__":
    main()

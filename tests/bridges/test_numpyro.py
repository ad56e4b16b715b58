"""The NumPyro bridge, against NumPyro's own density, SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from agreement import assert_agrees
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import potential_energy
from scipy import special, stats

import jaxtemper as jt

Y = np.array([0.3, -1.2, 0.8, 2.0], np.float32)


def densities(posterior, position):
    both = jax.jit(lambda p, x: (p.log_prior(x), p.log_likelihood(x), p.transform(x)))
    return both(posterior, position)


def prior_draws(posterior, count=4000):
    draw = jax.jit(jax.vmap(lambda key: posterior.transform(posterior.sample_prior(key))))
    return jax.tree.map(np.asarray, draw(jax.random.split(jax.random.key(1), count)))


def nested(y, size, *, weight=2.0):
    top = numpyro.sample("top", dist.Exponential(1.0))
    with numpyro.plate("groups", size):
        part = numpyro.sample("part", dist.Uniform(0.0, top))
    total = numpyro.deterministic("total", part.sum())
    numpyro.factor("penalty", -(top**2))
    with numpyro.plate("data", len(y)), handlers.mask(mask=y > 0), handlers.scale(scale=weight):
        numpyro.sample("y", dist.Normal(total, 1.0), obs=y)


@pytest.mark.quick
def test_sites_are_split_between_prior_and_likelihood():
    position = {"top": jnp.array(0.4), "part": jnp.array([-1.0, 0.5])}
    prior, likelihood, shown = densities(jt.from_numpyro(nested, Y, 2, weight=3.0), position)
    top, share = np.exp(0.4), special.expit([-1.0, 0.5])
    np.testing.assert_allclose(prior, -top + 0.4 + np.log(share * (1 - share)).sum(), rtol=1e-5)
    expected = 3 * stats.norm.logpdf(Y[Y > 0], top * share.sum()).sum() - top**2
    np.testing.assert_allclose(likelihood, expected, rtol=1e-5)
    assert set(shown) == {"top", "part", "total"}
    np.testing.assert_allclose(shown["part"], top * share, rtol=1e-5)
    np.testing.assert_allclose(shown["total"], top * share.sum(), rtol=1e-5)


def test_prior_draws_follow_a_dependent_support():
    draws = prior_draws(jt.from_numpyro(nested, Y, 2))
    assert stats.kstest(draws["top"], "expon").pvalue > 1e-4
    assert stats.kstest(draws["part"][:, 1] / draws["top"], "uniform").pvalue > 1e-4


def test_density_matches_numpyro_for_constraints_scopes_params_and_reparametrisation():
    def model(y):
        shift = numpyro.param("shift", lambda key: 0.5 + 0 * jax.random.normal(key))
        with handlers.scope(prefix="a"):
            weights = numpyro.sample("weights", dist.Dirichlet(jnp.ones(3)).mask(False))
        cuts = numpyro.sample(
            "cuts", dist.ImproperUniform(dist.constraints.ordered_vector, (), (3,))
        )
        with handlers.reparam(config={"mean": numpyro.infer.reparam.LocScaleReparam(0.0)}):
            mean = numpyro.sample("mean", dist.Normal(shift, 2.0))
        numpyro.sample("y", dist.Normal(mean + weights @ cuts, 1.0), obs=y)

    shapes = {"a/weights": (2,), "cuts": (3,), "mean_decentered": ()}
    random = np.random.default_rng(0)
    position = {name: jnp.asarray(random.normal(size=shape)) for name, shape in shapes.items()}
    prior, likelihood, shown = densities(jt.from_numpyro(model, Y), position)
    reference = jax.jit(lambda x: potential_energy(handlers.seed(model, 0), (Y,), {}, x))
    np.testing.assert_allclose(prior + likelihood, -reference(position), rtol=1e-5)
    np.testing.assert_allclose(shown["mean"], 0.5 + 2 * position["mean_decentered"], rtol=1e-5)


@pytest.mark.parametrize("reverse", [False, True])
def test_scan(reverse):
    def model(y):
        def step(last, datum):
            level = numpyro.sample("level", dist.Uniform(last, last + 2))
            numpyro.sample("y", dist.Normal(level, 1.0), obs=datum)
            return level, None

        scan(step, 0.0, y, reverse=reverse)

    posterior, order = jt.from_numpyro(model, Y), slice(None, None, -1 if reverse else 1)
    free = np.array([0.5, -1.0, 2.0, 0.0], np.float32)
    prior, likelihood, shown = densities(posterior, {"level": free})
    share = special.expit(free)
    level = np.cumsum(2 * share)[order]
    np.testing.assert_allclose(shown["level"], level, rtol=1e-5)
    np.testing.assert_allclose(prior, np.log(share * (1 - share)).sum(), rtol=1e-5)
    np.testing.assert_allclose(likelihood, stats.norm.logpdf(Y, level).sum(), rtol=1e-5)


def test_a_reversed_scan_draws_each_step_from_its_own_prior():
    def model(means):
        scan(
            lambda _, m: (None, numpyro.sample("x", dist.Normal(m, 0.1))), None, means, reverse=True
        )
        numpyro.factor("flat", 0.0)

    draws = prior_draws(jt.from_numpyro(model, jnp.array([0.0, 10.0, 20.0])), 8)
    assert np.abs(draws["x"] - [0, 10, 20]).max() < 1


def test_missing_data_keeps_the_prior_proper():
    def model(y, seen):
        mean = numpyro.sample("mean", dist.Normal(0.0, 1.0))
        with numpyro.plate("data", len(y)):
            numpyro.sample("y", dist.Normal(mean, 1.0), obs=y, obs_mask=seen)

    posterior, free = jt.from_numpyro(model, Y, Y > 0), np.arange(4.0)
    prior, likelihood, shown = densities(posterior, {"mean": 0.5, "y_unobserved": free})
    assert posterior.sample_prior is not None
    expected = stats.norm.logpdf(0.5) + stats.norm.logpdf(free, 0.5).sum()
    np.testing.assert_allclose(prior, expected, rtol=1e-5)
    np.testing.assert_allclose(likelihood, stats.norm.logpdf(Y[Y > 0], 0.5).sum(), rtol=1e-5)
    np.testing.assert_allclose(shown["y"], np.where(Y > 0, Y, free))


def one_site(prior, scale=1.0):
    def model():
        with handlers.scale(scale=scale):
            x = numpyro.sample("x", prior)
        numpyro.factor("pull", -jnp.sum(x**2))

    return model


@pytest.mark.parametrize(
    "model",
    [
        one_site(dist.ImproperUniform(dist.constraints.positive, (), ())),
        one_site(dist.Normal().mask(False)),
        one_site(dist.Normal().mask(np.array([True, False])).to_event(1)),
        one_site(dist.Normal(), scale=2.0),
    ],
)
def test_a_prior_that_running_the_model_would_not_follow_has_no_sampler(model):
    assert jt.from_numpyro(model).sample_prior is None


def test_a_scale_leaves_the_jacobian_alone():
    posterior = jt.from_numpyro(one_site(dist.Exponential(1.0), scale=3.0))
    np.testing.assert_allclose(posterior.log_prior({"x": 0.5}), 0.5 - 3 * np.exp(0.5), rtol=1e-5)
    assert posterior.log_prior({"x": 200.0}) == -np.inf


def test_draws_on_a_boundary_are_moved_inside():
    # float32 has only 1,024 values in this interval, so one draw in 1,000 rounds onto an end.
    prior = dist.Uniform(8192.0, 8193.0)
    posterior, keys = jt.from_numpyro(one_site(prior)), jax.random.split(jax.random.key(0), 20_000)
    free = jax.jit(jax.vmap(posterior.sample_prior))(keys)
    assert np.sum(np.abs(free["x"]) > 10) >= 3
    assert np.isfinite(jax.jit(jax.vmap(posterior.log_prior))(free)).all()


def test_a_prior_that_float32_cannot_hold_gets_float64():
    posterior = jt.from_numpyro(one_site(dist.LogNormal(-80.0, 20.0)))
    sizes = {"num_chains": 16, "num_samples": 200}
    result = jt.sample(0, posterior, posterior.sample_prior, **sizes)
    assert_agrees(result.expectation(lambda x: jnp.log(x["x"]), 0.0), -80, 0.5)
    with pytest.raises(ValueError, match="float32, most of it at the site 'x'"):
        jt.sample(0, posterior, {"x": 0.0}, dtype="float32", **sizes)
    with pytest.warns(jt.TemperingWarning, match="float64, most of it at the site 'x'"):
        jt.from_numpyro(one_site(dist.LogNormal(-700.0, 100.0)))


def subsampled():
    x = numpyro.sample("x", dist.Normal())
    with numpyro.plate("data", 4, subsample_size=2) as rows:
        numpyro.sample("y", dist.Normal(x), obs=jnp.asarray(Y)[rows])


@pytest.mark.quick
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (one_site(dist.Multinomial(3, jnp.ones(2) / 2)), "'x' are tied by their sum"),
        (handlers.substitute(one_site(dist.Normal()), {"x": 0.5}), "'x' was given a value"),
        (one_site(dist.Delta(1.0)), "point mass"),
        (subsampled, "subsample_size"),
        (lambda: numpyro.sample("x", dist.Normal()), "no observed site"),
        (lambda: numpyro.sample("x", dist.Normal(), obs=1.0), "no latent site"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(ValueError, match=message):
        jt.from_numpyro(model)


def test_a_wrong_start_is_told_the_shapes():
    posterior = jt.from_numpyro(one_site(dist.Dirichlet(jnp.ones(3)).mask(False)))
    with pytest.raises(ValueError, match=r"unconstrained.*'x': \(2,\)"):
        jt.sample(0, posterior, {"x": jnp.ones(3) / 3})


def test_a_model_may_read_its_arguments_with_numpy():
    def model(group, y):
        with numpyro.plate("groups", len(np.unique(group))):
            mean = numpyro.sample("mean", dist.Normal())
        numpyro.sample("y", dist.Normal(mean[group]), obs=y)

    posterior = jt.from_numpyro(model, np.array([0, 1, 1, 0]), Y)
    likelihood = densities(posterior, {"mean": jnp.array([1.0, 2.0])})[1]
    np.testing.assert_allclose(likelihood, stats.norm.logpdf(Y, [1, 2, 2, 1]).sum(), rtol=1e-5)


def counting(counts, rate):
    mean = numpyro.sample("mean", dist.Exponential(rate))
    numpyro.deterministic("wait", 1 / mean)
    with numpyro.plate("data", len(counts)):
        numpyro.sample("counts", dist.Poisson(mean), obs=counts)


def test_evidence_and_draws_and_new_data_compiles_nothing(caplog):
    method = jt.replica_exchange(jt.kernels.mala(), swaps=jt.swaps.even_odd())
    settings = {"betas": [1, 0.2, 0.03, 0], "method": method, "num_chains": 32, "num_warmup": 200}
    for counts, rate in ((np.array([3, 7, 4, 6]), 0.2), (np.array([9, 8, 12, 7]), 0.1)):
        caplog.clear()
        with jax.log_compiles():
            posterior = jt.from_numpyro(counting, counts, rate)
            result = jt.sample(0, posterior, posterior.sample_prior, **settings)
        assert ("Compiling" in caplog.text) == (rate == 0.2)
        shape, total = 1 + counts.sum(), rate + len(counts)
        exact = np.log(rate) + special.gammaln(shape) - shape * np.log(total)
        evidence, wait = result.log_evidence(), result.expectation(lambda x: x["wait"])
        assert abs(evidence.value - exact + special.gammaln(counts + 1).sum()) < 4 * evidence.stderr
        assert evidence.stderr < 0.02
        assert abs(wait.value - total / (shape - 1)) < 4 * wait.stderr < 0.005
    draws = result.draws()
    np.testing.assert_allclose(draws["mean"] * draws["wait"], np.ones((32, 2000)), rtol=1e-5)


def test_a_prior_that_lacks_its_constant_does_not_shift_the_evidence():
    class Careless(dist.Normal):
        def log_prob(self, value):
            return 3.0 - 0.5 * value**2

    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", Careless(0.0, 1.0)), 0.5), obs=y)

    posterior = jt.from_numpyro(model, 1.0)
    result = jt.sample(0, posterior, posterior.sample_prior, max_stderr={"log_evidence": 0.005})
    assert_agrees(result.log_evidence(), -0.4 - 0.5 * np.log(2.5 * np.pi), 0.005)


@pytest.mark.slow
def test_a_user_s_prior_may_lack_a_small_constant():
    class Loose(dist.Normal):
        def log_prob(self, value):
            return super().log_prob(value) + 0.03

    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", Loose(0.0, 1.0)), 0.5), obs=1.0)

    posterior = jt.from_numpyro(model)
    evidence = jt.sample(0, posterior, posterior.sample_prior).log_evidence()
    assert_agrees(evidence, jax.scipy.stats.norm.logpdf(1.0, 0, 1.25**0.5), 0.003)


def test_a_column_of_data_is_named():
    def model(y):
        mean = numpyro.sample("mean", dist.Normal())
        with numpyro.plate("data", len(y)):
            numpyro.sample("y", dist.Normal(mean), obs=y)

    with pytest.warns(jt.TemperingWarning, match="'y' has data of shape .4, 1.*counts 4 times"):
        jt.from_numpyro(model, Y[:, None])
    with pytest.raises(TypeError, match="asarray"):
        jt.from_numpyro(model, Y.tolist())
    with pytest.raises(AssertionError, match="from_numpyro"):
        jt.sample(0, model, Y, beta_min=0.1)

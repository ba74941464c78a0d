"""A posterior sampled by NumPyro through the wave scheme, beside the fit's own error bars.

python experiments/posterior.py [--samples 1000]

The time step is close to its limit, so the sampler proposes weights that are unstable. Within
`nan_on_error` they give NaN, and it refuses them.
"""

import jax
import numpy as np
import numpyro
from common import arguments, save_table
from numpyro import distributions, infer
from problems import chain

import gelfand_jax as gj

NOISE, PRIOR_STD, STEPS = 0.05, 0.5, 60


def model(graph, recording, std):
    prior = distributions.LogNormal(0, PRIOR_STD).expand([len(graph.interior)])
    predicted = gj.record(graph, numpyro.sample("mu", prior), recording.source, recording.dt)
    numpyro.factor("misfit", -(((predicted.response - recording.response) / std) ** 2).sum() / 2)


if __name__ == "__main__":
    options, rng = arguments(__doc__, samples=1000), np.random.default_rng(0)
    graph = chain(5, rng, [0, 4])
    mu = rng.lognormal(0, 0.3, 5)
    exact = gj.record(graph, mu, rng.normal(size=(1, STEPS, 2)), gj.stable_step(graph, mu))
    recording = gj.add_noise(exact, NOISE, jax.random.key(0), "additive")
    fit = gj.reconstruct(graph, recording, gj.NDFit(start=1.0, prior_std=PRIOR_STD), noise=NOISE)

    std = NOISE * np.sqrt(np.mean(recording.response**2))
    start = infer.init_to_value(values={"mu": fit.mu})
    nuts = infer.NUTS(lambda: model(graph, recording, std), dense_mass=True, init_strategy=start)
    sampler = infer.MCMC(nuts, num_warmup=500, num_samples=options.samples, progress_bar=False)
    with gj.nan_on_error():
        sampler.run(jax.random.key(1))
    draws = np.asarray(sampler.get_samples()["mu"])

    columns = {"true": mu, "fit": fit.mu, "posterior mean": draws.mean(axis=0)}
    errors = {"standard error %": fit.std, "posterior std %": draws.std(axis=0)}
    rows = [
        {"vertex": label}
        | {name: f"{x[k]:.4f}" for name, x in columns.items()}
        | {name: float(100 * x[k] / mu[k]) for name, x in errors.items()}
        for k, label in enumerate(graph.interior)
    ]
    save_table(options.out / "posterior.csv", rows)

"""pypomp's iterated filtering (IF2), on the pound and on lynx and hare.

It needs only pypomp, and may run in an interpreter of its own. It reads a request as JSON, and
prints the estimate and the seconds. Compilation, about 7 seconds, is not counted.
"""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy.stats import norm
from pypomp.types import ParamDict


def pound_start(theta_, key, covars, t0):
    return {"h": theta_["sigma"] / jnp.sqrt(1 - theta_["rho"] ** 2) * jax.random.normal(key)}


def pound_step(X_, theta_, key, covars, t, dt):
    return {"h": theta_["rho"] * X_["h"] + theta_["sigma"] * jax.random.normal(key)}


def pound_density(Y_, X_, theta_, covars, t):
    return norm.logpdf(Y_["0"], 0, jnp.exp((theta_["mu"] + X_["h"]) / 2))


def lynx_start(theta_, key, covars, t0):
    prey, hunters = jnp.log(jnp.array([30.0, 4.0])) + 0.2 * jax.random.normal(key, (2,))
    return {"prey": prey, "hunters": hunters, "begun": 0.0}


def lynx_step(X_, theta_, key, covars, t, dt):
    """The first call only leads up to the first observation."""
    prey, hunters, on = X_["prey"], X_["hunters"], X_["begun"]
    for first, second in theta_["s"] / 5**0.5 * jax.random.normal(key, (5, 2)):
        prey += on * ((theta_["a"] - theta_["b"] * jnp.exp(hunters)) / 5 + first)
        hunters += on * ((theta_["d"] * jnp.exp(prey) - theta_["c"]) / 5 + second)
    return {"prey": prey.clip(-20, 20), "hunters": hunters.clip(-20, 20), "begun": 1.0}


def lynx_density(Y_, X_, theta_, covars, t):
    misses = jnp.array([Y_["0"] - X_["prey"], Y_["1"] - X_["hunters"]])
    return norm.logpdf(misses, 0, theta_["tau"]).sum()


def to_line(theta: ParamDict) -> ParamDict:
    maps = {"mu": lambda x: x, "rho": jnp.arctanh}
    return {name: maps.get(name, jnp.log)(x) for name, x in theta.items()}


def from_line(theta: ParamDict) -> ParamDict:
    maps = {"mu": lambda x: x, "rho": jnp.tanh}
    return {name: maps.get(name, jnp.exp)(x) for name, x in theta.items()}


COMPILING = ("jaxpr_to_mlir_module_duration", "backend_compile_duration")
MODELS = {
    "pound": (["h"], pound_start, pound_step, pound_density),
    "lynx": (["prey", "hunters", "begun"], lynx_start, lynx_step, lynx_density),
}


def fit(job, y, start, particles, passes, step, cooling, seed):
    """`cooling` is the share of the `step` that is left in the last pass."""
    states, rinit, rproc, dmeas = MODELS[job]
    ys = pd.DataFrame(y, np.arange(1.0, len(y) + 1)).rename(columns=str)
    scales = pypomp.ParTrans(to_line, from_line)
    theta = pypomp.PompParameters(start)
    model = pypomp.Pomp(
        ys, theta, states, 0.0, rinit, rproc, dmeas=dmeas, par_trans=scales, nstep=1
    )
    walk = pypomp.RWSigma(dict.fromkeys(start, step)).geometric_cooling(cooling ** (50 / passes))
    before, compiling = time.perf_counter(), []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * event.endswith(COMPILING))
    )
    model.mif(particles, passes, walk, key=jax.random.key(seed))
    last = model.traces().iloc[-1]
    return [float(last[name]) for name in start], time.perf_counter() - before - sum(compiling)


if __name__ == "__main__":
    print(json.dumps(fit(**json.load(sys.stdin))))

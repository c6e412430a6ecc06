"""Eleven posteriors from posteriordb (Magnusson and others), against its reference means.

Each function takes the data. It returns the log density, the constraints, and a map from draws to
the reference's parameters. Densities leave out their constants.
"""

import json
from functools import partial

import numpy as np
import torch
from calibration.exact import normal, schools
from torch.distributions.constraints import positive, unit_interval

from estimators import imh


def cauchy(x, scale):
    return -(x / scale).square().log1p()


def regression(y, columns, prior=lambda beta, sigma: 0):
    design = torch.stack(torch.broadcast_tensors(*columns))

    def density(x):
        beta, sigma = x[..., :-1], x[..., -1]
        return normal(y, beta @ design, sigma[..., None]).sum(-1) + prior(beta, sigma)

    return density, [None] * len(design) + [positive], None


ONE = torch.ones(1).double()


def earn_height(earn, height, **_):
    return regression(earn, [ONE, height])


def kidscore_interaction(kid_score, mom_hs, mom_iq, **_):
    return regression(
        kid_score, [ONE, mom_hs, mom_iq, mom_hs * mom_iq], lambda b, s: cauchy(s, 2.5)
    )


def kilpisjarvi(x, y, pmualpha, psalpha, pmubeta, psbeta, **_):
    means, sds = torch.stack([pmualpha, pmubeta]), torch.stack([psalpha, psbeta])
    return regression(y, [ONE, x], lambda b, s: normal(b, means, sds).sum(-1))


def blr(X, y, **_):
    return regression(y, X.T, lambda b, s: normal(b, 0, 10).sum(-1) + normal(s, 0, 10))


def arK(y, **_):
    columns = [ONE, *(y[5 - lag : -lag] for lag in range(1, 6))]
    return regression(y[5:], columns, lambda b, s: normal(b, 0, 10).sum(-1) + cauchy(s, 2.5))


def arma11(y, **_):
    def density(x):
        mu, phi, theta, sigma = x.unbind(-1)
        errors = [y[0] - mu - phi * mu]
        for rest in (y[1:] - mu[..., None] - phi[..., None] * y[:-1]).unbind(-1):
            errors.append(rest - theta * errors[-1])
        prior = normal(mu, 0, 10) + normal(phi, 0, 2) + normal(theta, 0, 2) + cauchy(sigma, 2.5)
        return normal(torch.stack(errors), 0, sigma).sum(0) + prior

    return density, [None, None, None, positive], None


def eight_schools_noncentered(**_):
    def effects(x):
        return torch.cat([x[..., 8:9] + x[..., 9:] * x[..., :8], x[..., 8:]], -1)

    return partial(schools, centred=False), [None] * 9 + [positive], effects


def kernel_root(x, rho, alpha, nugget):
    kernel = (
        alpha[..., None, None] ** 2 * (-(((x - x[:, None]) / rho[..., None, None]) ** 2) / 2).exp()
    )
    return torch.linalg.cholesky(kernel + nugget * torch.eye(len(x)))


def kernel_prior(rho, alpha):
    return 24 * rho.log() - 4 * rho + normal(alpha, 0, 2)


def gp_regr(x, y, **_):
    def density(at):
        rho, alpha, sigma = at.unbind(-1)
        root = kernel_root(x, rho, alpha, sigma[..., None, None])
        white = torch.linalg.solve_triangular(root, y[:, None], upper=False)[..., 0]
        fit = normal(white) - root.diagonal(dim1=-2, dim2=-1).log()
        return fit.sum(-1) + kernel_prior(rho, alpha) + normal(sigma)

    return density, [positive] * 3, None


def gp_pois_regr(x, k, **_):
    def parameters(at):
        f = kernel_root(x, at[..., 0], at[..., 1], 1e-10) @ at[..., 2:, None]
        return torch.cat([at[..., :2], f[..., 0]], -1)

    def density(at):
        f = parameters(at)[..., 2:]
        return (k * f - f.exp() + normal(at[..., 2:])).sum(-1) + kernel_prior(
            at[..., 0], at[..., 1]
        )

    return density, [positive] * 2 + [None] * 11, parameters


def hmm_example(y, **_):
    def parameters(x):
        a, b, low, gap = x.unbind(-1)
        return torch.stack([a, 1 - a, b, 1 - b, low, low + gap], -1)

    def density(x):
        move, means = parameters(x)[..., :4].unflatten(-1, (2, 2)).log(), parameters(x)[..., 4:]
        first, *later = normal(y[:, None], means[..., None, :]).unbind(-2)
        for each in later:
            first = (first[..., None] + move).logsumexp(-2) + each
        return first.logsumexp(-1) + normal(means, means.new_tensor([3, 10])).sum(-1)

    return density, [unit_interval] * 2 + [positive] * 2, parameters


def low_dim_gauss_mix(y, **_):
    def parameters(x):
        return torch.cat([x[..., :2].cumsum(-1), x[..., 2:]], -1)

    def density(x):
        low, high, first, second, share = parameters(x)[..., None].unbind(-2)
        parts = normal(y, low, first) + share.log(), normal(y, high, second) + (1 - share).log()
        prior = (
            normal(parameters(x)[..., :4], 0, 2).sum(-1) + 4 * (share * (1 - share)).log()[..., 0]
        )
        return torch.logaddexp(*parts).sum(-1) + prior

    return density, [None, *[positive] * 3, unit_interval], parameters


def largest_error(path, seed):
    stored = json.loads(path.read_text())
    data = {name: torch.tensor(each, dtype=torch.float64) for name, each in stored["data"].items()}
    density, constraints, parameters = globals()[path.stem](**data)
    x = imh.sample(density, len(constraints), seed=seed, constraints=constraints).posterior["x"]
    x = x if parameters is None else parameters(torch.tensor(x)).numpy()
    found = imh.Draws({"x": x}, 1.0, "").to_frame()
    mean, sd = np.array([(each["mean"], each["sd"]) for each in stored["reference"].values()]).T
    return (abs(found["mean"] - mean) / np.hypot(found["stderr"], 0.01 * sd)).max()


def cases(data):
    return {
        p.stem: partial(largest_error, p) for p in sorted((data / "posteriordb").glob("*.json"))
    }

"""Row scales, missing cells and foreign series, against independent calculations."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special, stats

from estimators.bvar import SteadyStateBVAR
from estimators.bvar.errors import Errors
from estimators.bvar.latent import LatentChains
from estimators.bvar.latent.scales import RowScales

PRIORS = {"lags": 2, "steady_state_mean": 0.0, "steady_state_sd": 1.0}
LAMBDAS = (0.3, 0.5, 1.0)
LAWS = [Errors(5), Errors(None, 0.9, 0.3), Errors(8, 0.99, 0.05), Errors(2, 0.0, 1.5)]
LAWS += [Errors(None, 0.5, 0.03), Errors(30, 0.99, 2.0)]


def read(stream, stderr):
    return next(item for item in stream if item.stderr < stderr)


def distances(n):
    rng = np.random.default_rng(0)
    values = rng.chisquare(n, 30) * np.exp(np.sin(np.arange(30) / 4))
    values[20] = 150 * n
    return torch.tensor(values)[None]


def on_one_fine_grid(law, q, n):
    h = np.linspace(-1, 1, 601) * min(18, 3 + 40 * law.sigma) if law.sigma else np.zeros(1)
    u = q[:, None] * np.exp(-h)
    radial = stats.chi2(n) if law.nu is None else stats.f(n, law.nu, scale=n)
    sphere = n / 2 * np.log(np.pi) - special.gammaln(n / 2) + (n / 2 - 1) * np.log(u)
    rows = radial.logpdf(u) - sphere - n * h / 2
    if not law.sigma:
        return rows.sum()
    step = np.log(h[1] - h[0])
    move = stats.norm.logpdf(h, law.rho * h[:, None], law.sigma) + step
    logs = stats.norm.logpdf(h, 0, law.sigma / np.sqrt(1 - law.rho**2)) + step + rows[0]
    for row in rows[1:]:
        logs = special.logsumexp(logs[:, None] + move, 0) + row
    return special.logsumexp(logs)


@pytest.mark.parametrize("n", [1, 22])
@pytest.mark.parametrize("law", LAWS, ids=str)
def test_the_scales_integrate_out_as_on_one_fine_grid(law, n):
    found = RowScales(law, distances(n), n).log_likelihood.item()
    assert found == pytest.approx(on_one_fine_grid(law, distances(n)[0].numpy(), n), abs=2e-3)


@pytest.mark.parametrize("law", LAWS[:3], ids=str)
def test_the_score_of_the_scales_is_the_slope_of_their_likelihood(law):
    def at(name, step):
        moved = replace(law, **{name: getattr(law, name) + step})
        return on_one_fine_grid(moved, distances(3)[0].numpy(), 3)

    slopes = [(at(name, 1e-5) - at(name, -1e-5)) / 2e-5 for name, v in vars(law).items() if v]
    assert RowScales(law, distances(3), 3).score()[0].numpy() == pytest.approx(slopes, rel=2e-3)


@pytest.mark.parametrize(
    ("errors", "x", "foreign"),
    [("t", (4,), []), ("sv", (0.8, 0.5), []), ("t-sv", (5, 0.8, 0.4), ["y2"]), ("normal", (), [])],
)
def test_gewekes_joint_distribution(simulate, errors, x, foreign):
    """Sweeps, in turn with fresh data, must leave the prior as it was."""
    rows, count, rng = 9, 3000, np.random.default_rng(0)
    data = simulate(rows, 2)
    data[[4, 8], [0, 1]] = np.nan
    options = {"errors": errors, "sigma_prior": "proper", "foreign": foreign}
    latent = SteadyStateBVAR(data, **PRIORS | {"lags": 1}, **options)._posterior((*LAMBDAS, *x))
    law, constant = latent.errors, latent.constant
    prior, free = constant.coefficient_prior, constant.coefficient_prior.free
    generator = torch.Generator().manual_seed(0)

    def from_prior():
        sd = prior.sd if free is None else prior.sd * free
        b = prior.mean + sd * torch.tensor(rng.normal(size=(count, 2, 2)))
        sigma = torch.tensor(stats.invwishart(4, np.eye(2)).rvs(count, random_state=rng))
        h = rng.normal(size=(count, rows - 1)) * law.sigma
        h[:, 0] /= np.sqrt(1 - law.rho**2)
        for t in range(1, rows - 1):
            h[:, t] += law.rho * h[:, t - 1]
        tau = law.nu / rng.chisquare(law.nu, h.shape) if law.nu else 1
        psi = constant.steady_state_prior.sample(generator, (count,))
        return b, sigma, psi, torch.tensor(np.exp(-h) / tau)

    def statistics(b, sigma, psi, weights):
        logs = weights.log()
        parts = [b.flatten(1)[:, [0, 2, 3]], psi, sigma.logdet()[:, None], sigma[:, 0, 1:].atan()]
        parts += [logs[:, [0, 3, -1]], logs.mean(1, True), logs.diff().abs().mean(1, True)]
        return torch.cat(parts, 1).numpy()

    b, sigma, psi, weights = from_prior()
    chains = LatentChains(latent, count, generator)
    for _ in range(12):
        noise = torch.tensor(rng.normal(size=(count, rows - 1, 2)))
        shocks = noise @ torch.linalg.cholesky(sigma).mT / weights.sqrt()[..., None]
        z = [constant.panel.series[0] - psi]
        for shock in shocks.unbind(1):
            z.append((z[-1][:, None] @ b)[:, 0] + shock)
        panel = replace(constant.panel, series=torch.stack(z, 1) + psi[:, None])
        chains._latent = replace(latent, constant=replace(constant, panel=panel))
        chains._weights, chains._fills = weights, torch.zeros_like(chains._fills)
        chains._move_to(sigma, psi)
        draw = chains._sweep()
        b, sigma, psi, weights = draw[0], chains._covariance, draw[2], chains._weights
    pairs = statistics(b, sigma, psi, weights), statistics(*from_prior())
    assert stats.ks_2samp(*pairs).pvalue.min() > 1e-4


@pytest.mark.slow
def test_a_missing_cell_is_the_integral_over_its_values(simulate):
    data = simulate(40, 2)
    data[20, 1] = np.nan
    model = SteadyStateBVAR(data, **PRIORS)
    found, grid, logs = read(model.log_evidence(LAMBDAS, 0), 0.015), np.linspace(-5, 5, 17), []
    for value in grid:
        data[20, 1] = value
        whole = SteadyStateBVAR(data, **PRIORS)
        whole._panel = whole._reduce(40, model._panel.scale)
        logs.append(read(whole.log_evidence(LAMBDAS, len(logs)), 0.02).value)
    weights = special.softmax(logs)
    expected = special.logsumexp(logs) + np.log(grid[1] - grid[0])
    assert abs(found.value - expected) < 4 * np.hypot(found.stderr, 0.02 * np.linalg.norm(weights))
    cells = model.sample(LAMBDAS, 0, draws=2000).latent.cells
    assert cells.mean().item() == pytest.approx(
        weights @ grid, abs=4 * float(cells.std()) / 2000**0.5
    )


@pytest.mark.parametrize(("errors", "x"), [("t", (4,)), ("t-sv", (6, 0.7, 0.5)), ("normal", ())])
@pytest.mark.slow
def test_evidence_is_the_mean_likelihood_under_the_prior(errors, x):
    """Five rows of a foreign and a domestic series, few enough for plain Monte Carlo."""
    y = np.array([[0.1, 0.4], [0.9, -0.3], [-0.2, 0.2], [0.3, 1.1], [-0.8, 0.5], [0.6, -0.6]])
    options = {"errors": errors, "sigma_prior": "proper", "foreign": ["y1"], "lags": 1}
    model = SteadyStateBVAR(y, **PRIORS | options | {"steady_state_sd": 0.3})
    rng, count, s = np.random.default_rng(0), 300_000, model._panel.scale.numpy()
    b = rng.normal(size=(count, 2, 2)) * 0.3 * np.array([[1, 0.5 * s[1] / s[0]], [0, 1]])
    sigma = stats.invwishart(4, np.diag(s**2)).rvs(count, random_state=rng)
    z = y - 0.3 * rng.normal(size=(count, 1, 2))
    shocks = z[:, 1:] - z[:, :-1] @ b
    variances = x[0] / rng.chisquare(x[0], (count, 5)) if x else np.ones((count, 5))
    if errors == "t-sv":
        memory = 0.25 / (1 - 0.49) * 0.7 ** abs(np.arange(5) - np.arange(5)[:, None])
        variances *= np.exp(rng.multivariate_normal(np.zeros(5), memory, count))
    deviance = (shocks @ np.linalg.inv(sigma) * shocks).sum(2) / variances + 2 * np.log(variances)
    likelihood = np.exp(-deviance.sum(1) / 2) / np.linalg.det(2 * np.pi * sigma) ** 2.5
    found = read(model.log_evidence((*LAMBDAS, *x), 0), 0.02)
    error = np.hypot(found.stderr, stats.sem(likelihood) / likelihood.mean())
    assert abs(found.value - np.log(likelihood.mean())) < 4 * error < 0.15


@pytest.mark.slow
def test_the_gradient_is_the_slope_of_the_evidence(simulate):
    data = simulate(80, 3) * np.where(np.arange(80) > 50, 3, 1)[:, None]
    model = SteadyStateBVAR(data, **PRIORS, errors="t-sv", foreign=["y1"])
    x = np.array([0.1, 0.5, 1.0, 3.0, 0.7, 0.25])
    step = x * [0.1, 0.1, 0.1, 0.1, 0.03, 0.05]
    up, down = (read(model.log_evidence(x + s * step, 1), 0.03) for s in (1, -1))
    item = read(model.log_evidence(x, 0).with_gradients(), 0.05)
    noise = np.sqrt(up.stderr**2 + down.stderr**2 + 4 * step @ item.covariance.numpy() @ step)
    rise = up.value - down.value
    assert abs(rise - 2 * step @ item.gradient.numpy()) < 4 * noise < rise / 5


def test_foreign_equations_have_no_domestic_lags_and_come_first_in_the_responses(simulate):
    draws = SteadyStateBVAR(simulate(60, 3), **PRIORS, foreign=["y3"]).sample(LAMBDAS, 0, draws=50)
    assert (draws.coefficients[:, :, 2, :2] == 0).all()
    assert (draws.coefficients[:, :, :2] != 0).all()
    responses = draws.impulse_responses(4)
    assert (responses.xs("y1").xs("y3") == 0).all(axis=None)
    assert responses.xs("y3").xs("y1")["5%"][0] > 0


@pytest.mark.parametrize(
    ("x", "message"),
    [(LAMBDAS, "lambda3, nu, rho, sigma"), ((*LAMBDAS, 5, 1, 0.2), "rho must be from 0 to 0.999")],
)
def test_bad_hyperparameters_are_named(simulate, x, message):
    with pytest.raises(ValueError, match=message):
        SteadyStateBVAR(simulate(60, 2), **PRIORS, errors="t-sv").log_evidence(x, 0)


@pytest.mark.slow
def test_first_items_have_honest_errors(simulate):
    data = simulate(100, 4)
    data[70] *= 12
    data[[30, 99], [1, 2]] = np.nan
    model = SteadyStateBVAR(data, **PRIORS, errors="t-sv")
    runs = np.array([next(model.log_evidence((*LAMBDAS, 8, 0.9, 0.3), seed)) for seed in range(60)])
    assert 0.7 < runs[:, 0].std() / np.sqrt(np.mean(runs[:, 1] ** 2)) < 1.4


@pytest.mark.slow
def test_rough_early_values_are_not_biased_by_a_far_row():
    data = np.random.default_rng(0).normal(size=(120, 3))
    data[100:102, 0] = -20, 20
    model, at = SteadyStateBVAR(data, errors="t-sv", **PRIORS), (*LAMBDAS, 6, 0.9, 0.4)
    truth = next(model.log_evidence(at, 0)).value
    first = np.array([next(model.log_evidence(at, s).with_gradients())[:2] for s in range(20)])
    assert abs(first[:, 0].mean() - truth) < 0.5
    assert np.sqrt(np.mean(((first[:, 0] - truth) / first[:, 1]) ** 2)) < 1.4

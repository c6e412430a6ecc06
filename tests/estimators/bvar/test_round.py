"""Paths, scenarios and decompositions, against dense NumPy on one and the same draw."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats

from botorch_boop import plots
from estimators import DoubtfulEstimateWarning
from estimators.bvar import SteadyStateBVAR, evaluate
from estimators.bvar.calendar import future_index, hidden_jump, place
from estimators.bvar.priors import trending

NAMES, LAMBDAS = ["gdp", "prices", "rate"], (2, 1, 0)
PRIORS = {"lags": 2, "steady_state_mean": 0.0, "steady_state_sd": 1.0}
TRANSFORMS = {"gdp": "growth", "prices": "dlog", "rate": "diff"}


@pytest.fixture
def table(simulate):
    return pd.DataFrame(simulate(94, 3), pd.period_range("2000Q1", periods=94, freq="Q"), NAMES)


@pytest.fixture
def levels(table):
    levels = table.cumsum()
    return levels.assign(
        gdp=100 * np.exp(levels["gdp"] / 400), prices=np.exp(levels["prices"] / 100)
    )


def one_draw(model, at=LAMBDAS, times=2000):
    return model.sample(at, 0, draws=1).take(torch.zeros(times, dtype=torch.long))


def dense(draws, past, steps):
    """The mean and M of y = mean + M ε, with y and ε stacked by period."""
    (A1, A2), psi = draws.coefficients[0].numpy(), draws.steady_state[0, :, 0].numpy()
    H = np.eye(3 * steps) - np.kron(np.eye(steps, k=-1), A1) - np.kron(np.eye(steps, k=-2), A2)
    before, last = np.asarray(past)[-2:] - psi
    start = np.r_[A1 @ last + A2 @ before, A2 @ last, np.zeros(3 * steps - 6)]
    root = np.kron(np.eye(steps), np.linalg.cholesky(draws.covariance[0].numpy()))
    return np.linalg.solve(H, start) + np.tile(psi, steps), np.linalg.solve(H, root)


def given(mean, M, cells, values, columns=slice(None)):
    """The same, once some cells have been met by the least change in some shocks."""
    gain = M[:, columns] @ np.linalg.pinv(M[cells][:, columns])
    return mean + gain @ (values - mean[cells]), M - gain @ M[cells]


def assert_normal(forecast, mean, M):
    mean, sd = (each.reshape(-1, 3).T.ravel() for each in (mean, np.linalg.norm(M, axis=1)))
    assert forecast["median"].to_numpy() == pytest.approx(mean, abs=1e-6)
    assert (forecast["95%"] - mean).to_numpy() == pytest.approx(1.645 * sd, rel=0.025, abs=1e-6)


@pytest.mark.parametrize("shocks", [None, ["rate"]])
def test_conditions_revise_the_unreleased_cells(table, shocks):
    table.iloc[-2:, 2] = table.iloc[-1, 0] = np.nan
    draws = one_draw(SteadyStateBVAR(table, **PRIORS))
    found = draws.forecast(3, conditions={"rate": {"2023Q2": 1.0, "2023Q3": 3.5}}, shocks=shocks)
    known = [0, 1, 4]
    values = table.to_numpy()[-2:].ravel()[known]
    baseline = given(*dense(draws, table[:-2], 5), known, values)
    # The shocks that may move do so within what leaves the released cells alone.
    M = dense(draws, table[:-2], 5)[1][:, slice(2, None, 3) if shocks else slice(None)]
    gain = M @ np.linalg.pinv(M[[*known, 5, 8]])[:, 3:]
    mean, noise = baseline
    assert_normal(found, mean + gain @ ([1, 3.5] - mean[[5, 8]]), noise - gain @ noise[[5, 8]])


def test_a_scenario_moves_only_its_own_shocks(table):
    draws = one_draw(SteadyStateBVAR(table, **PRIORS))
    scenario = {"conditions": {"rate": [2, 3, 3]}, "shocks": ["rate"]}
    mean, M = dense(draws, table, 5)
    assert_normal(
        draws.forecast(5, **scenario), *given(mean, M, [2, 5, 8], [2, 3, 3], slice(2, None, 3))
    )
    move = np.linalg.pinv(M[[2, 5, 8], 2::3]) @ ([2, 3, 3] - mean[[2, 5, 8]])
    expected = np.linalg.norm(move), np.abs(move).max(), stats.chi2.sf(move @ move, 3)
    assert draws.plausibility(5, **scenario).tolist() == pytest.approx(expected)


def test_a_dated_condition_goes_by_its_dates(table):
    draws = one_draw(SteadyStateBVAR(table, **PRIORS), times=10)
    for index in (pd.PeriodIndex(["2024Q1"], freq="Q"), pd.to_datetime(["2024-02-15"]), ["2024Q1"]):
        found = draws.paths(4, conditions={"rate": pd.Series([9.0], index)})["rate"]
        assert (found.unstack() == 9).all().tolist() == [False, False, True, False]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"conditions": {"rate": {"2023Q2": 1}}}, "known already in 2023Q2"),
        ({"conditions": {"rate": {"2030Q1": 1}}}, "has the date 2030Q1"),
        ({"conditions": {"rate": {"2024": 1}}}, "has the date 2024"),
        ({"conditions": {("rate", "weekly"): [1]}}, "units must be one of"),
        (
            {"conditions": {"gdp": [1]}, "shocks": ["rate"]},
            "cannot all be met, as for gdp in 2023Q3",
        ),
        ({"conditions": {"gdp": [1], ("gdp", "level"): [2]}}, "cannot all be met"),
        ({"conditions": {"gdp": [1]}, "shocks": ["oil"]}, "there is no shock oil"),
    ],
)
def test_a_scenario_that_cannot_be_is_refused(table, settings, message):
    with pytest.raises(ValueError, match=message):
        one_draw(SteadyStateBVAR(table, **PRIORS), times=4).forecast(6, **settings)


@pytest.mark.parametrize("ragged", [False, True])
def test_other_units_undo_the_transforms_and_join_the_history(levels, ragged):
    levels.iloc[-1, 0] = np.nan if ragged else levels.iloc[-1, 0]
    draws = SteadyStateBVAR.from_levels(levels, TRANSFORMS, **PRIORS).sample(LAMBDAS, 0, draws=3)
    path, exact = (
        draws.paths(7).loc[2],
        levels.reindex(pd.period_range("2000Q1", "2025Q1", freq="Q")),
    )
    for date, row in path.iterrows():
        exact.loc[date] = exact.loc[date - 1] * np.exp(row / [400, 100, np.inf]) + row * [0, 0, 1]
    years = exact[:"2024Q4"].groupby(lambda date: date.year).mean()

    def change(frame, lag):
        return (100 * frame.pct_change(lag)).assign(rate=frame["rate"].diff(lag))

    views = {
        "level": exact,
        "yoy": change(exact, 4),
        "annual": years,
        "annual_growth": change(years, 1),
    }
    for units, expected in views.items():
        found = draws.paths(7, units=units).loc[2]
        assert len(found) == (2 if units.startswith("annual") else 7 + ragged)
        assert found.to_numpy() == pytest.approx(expected.loc[found.index].to_numpy())


def test_conditions_in_other_units_are_met_by_the_paths_themselves(levels):
    draws = SteadyStateBVAR.from_levels(levels, TRANSFORMS, **PRIORS).sample(LAMBDAS, 0, draws=50)
    wanted = {
        ("rate", "level"): [4, 4.5],
        ("gdp", "annual_growth"): {2024: 2.0},
        ("prices", "yoy"): [np.nan, 3],
    }
    paths = draws.paths(6, conditions=wanted)
    rate = levels["rate"].iloc[-1] + paths["rate"].unstack().cumsum(axis=1)
    assert rate.iloc[:, :2].to_numpy() == pytest.approx(np.tile([4, 4.5], (50, 1)))
    gdp = levels["gdp"].iloc[-1] * np.exp(paths["gdp"].unstack().cumsum(axis=1).to_numpy() / 400)
    assert gdp[:, 2:].sum(1) / (levels["gdp"].iloc[-2:].sum() + gdp[:, :2].sum(1)) == pytest.approx(
        1.02
    )
    prices = levels["prices"].iloc[-1] * np.exp(
        paths["prices"].unstack().iloc[:, :2].sum(axis=1) / 100
    )
    assert prices.to_numpy() == pytest.approx(1.03 * levels["prices"].iloc[-3])


@pytest.mark.parametrize("ratio", [0.7, 1.5])
def test_a_far_yearly_average_is_met_by_the_least_shocks(table, ratio):
    levels = table.assign(gdp=np.exp(table["gdp"].cumsum() / 6))
    draws = one_draw(SteadyStateBVAR.from_levels(levels, {"gdp": "dlog"}, **PRIORS), times=20)
    (mean, M), known = dense(draws, draws.model.data, 2), levels["gdp"].to_numpy()[-2:]

    def average(shocks):
        return (known.sum() + known[-1] * np.exp((mean + M @ shocks)[::3].cumsum() / 100).sum()) / 4

    wanted = ratio * average(np.zeros(6))
    meets = {"type": "eq", "fun": lambda shocks: average(shocks) / wanted - 1}
    least = optimize.minimize(lambda x: x @ x, np.zeros(6), constraints=meets, tol=1e-10).x
    scenario = {"conditions": {("gdp", "annual"): [wanted]}}
    assert draws.plausibility(2, **scenario)["size"] == pytest.approx(np.linalg.norm(least), 1e-3)
    found = draws.paths(2, units="level", **scenario)["gdp"].unstack().sum(axis=1)
    np.testing.assert_allclose((known.sum() + found) / 4, wanted)
    with pytest.raises(ValueError, match="cannot all be met"):
        draws.paths(2, conditions={("gdp", "annual"): [known.sum() / 5]})


def test_the_probability_of_a_run_counts_the_data(table):
    table.iloc[-1, 0] = -1.0
    draws = one_draw(SteadyStateBVAR(table, **PRIORS))
    mean, M = (each[[0, 3]] for each in dense(draws, table, 2))
    found = draws.probability("gdp", 2, below=0, periods=2)
    first, both = (
        stats.norm.cdf(0, mean[0], np.linalg.norm(M[0])),
        stats.multivariate_normal(mean, M @ M.T).cdf([0, 0]),
    )
    assert found.to_numpy().ravel() == pytest.approx([first, first, both, first], abs=0.01)


def test_the_decompositions_are_the_dense_ones(table):
    draws, T = one_draw(SteadyStateBVAR(table, **PRIORS), times=2), len(table) - 2
    mean, M = dense(draws, table[:2], T)
    shocks = np.linalg.solve(M, table[2:].to_numpy().ravel() - mean)
    found = draws.historical_decomposition()
    for k, name in enumerate(NAMES):
        assert found[name].to_numpy() == pytest.approx(
            (M[:, k::3] @ shocks[k::3]).reshape(T, 3).T.ravel()
        )
        share = np.square(M[:12, k::3]).sum(1) / np.square(M[:12]).sum(1)
        assert draws.variance_decomposition(4).xs(name)["median"].to_numpy() == pytest.approx(
            share.reshape(4, 3).T.ravel()
        )
    assert draws.structural_shocks()["median"].to_numpy() == pytest.approx(
        shocks.reshape(T, 3).T.ravel()
    )


@pytest.mark.parametrize("signs", [None, {"policy": {"rate": "+", "prices": "-"}}])
def test_everything_holds_under_volatility_regimes_a_foreign_block_and_a_ragged_edge(table, signs):
    table.iloc[-1, 1] = table.iloc[40, 0] = np.nan
    terms = pd.DataFrame({"constant": 1.0, "late": (np.arange(94) > 50) * 1.0})
    model = SteadyStateBVAR(table, **PRIORS, deterministic=terms, errors="t-sv", foreign=["gdp"])
    draws = model.sample((0.3, 0.5, 1, 6, 0.8, 0.2), 0, draws=200).stationary()
    draws = draws if signs is None else draws.with_signs(signs, periods=2)
    shock, parts = draws.shocks[-1], draws.historical_decomposition()
    assert (parts.sum(axis=1).unstack(0)[NAMES] - table).abs().max(axis=None) < 1e-9
    shares = draws.variance_decomposition(3, mean=True)
    assert shares["mean"].groupby(level=[1, 2]).sum().to_numpy() == pytest.approx(1)
    usual, moved = draws.paths(3), draws.paths(3, conditions={"rate": [3, 3]}, shocks=[shock])
    assert (moved["rate"].unstack().iloc[:, 1:3] == 3).all(axis=None)
    assert moved["gdp"].to_numpy() == pytest.approx(usual["gdp"].to_numpy())
    assert len(plots.decomposition(parts).axes) == len(plots.decomposition(shares).axes) == 3


def test_sign_restrictions_are_uniform_over_the_angles_that_meet_them(table):
    draws = one_draw(SteadyStateBVAR(table[NAMES[:2]], **PRIORS), times=4000)
    found = draws.with_signs({"supply": {"gdp": "+", "prices": "-"}})
    angles = np.linspace(0, 2 * np.pi, 100_000)
    impacts = draws.impact[0].numpy() @ [np.cos(angles), np.sin(angles)]
    kept = (impacts[0] > 0) & (impacts[1] < 0)
    assert found.identification.accepted == pytest.approx(2 * kept.mean(), abs=0.02)
    assert stats.ks_2samp(found.impact[:, 0, 0], impacts[0, kept]).pvalue > 0.001
    assert torch.allclose(found.impact @ found.impact.mT, found.covariance)


def test_responses_are_cumulated_and_scaled(levels):
    draws = one_draw(SteadyStateBVAR.from_levels(levels, TRANSFORMS, **PRIORS), times=2)
    plain = draws.impulse_responses(4).xs("rate")["median"].unstack(0)
    found = draws.impulse_responses(4, cumulative=["gdp"], impact={"rate": 0.25}).xs("rate")[
        "median"
    ]
    assert found["rate"].iloc[0] == pytest.approx(0.25)
    assert found["gdp"].to_numpy() == pytest.approx(
        plain["gdp"].cumsum() / 4 * 0.25 / plain["rate"].iloc[0]
    )


def test_the_chart_draws_released_cells_as_data_and_marks_what_is_imposed(table):
    table.iloc[-1, 0] = np.nan
    draws = SteadyStateBVAR(table, **PRIORS).sample(LAMBDAS, 0, draws=32)
    scenario = draws.forecast(3, conditions={"rate": [2, np.nan, 3]})
    past, baseline, imposed, median = (
        plots.fan_chart(scenario, table, baseline=draws.forecast(3)).axes[2].lines
    )
    assert past.get_ydata()[-1] == median.get_ydata()[0] == table["rate"].iloc[-1]
    assert (len(baseline.get_ydata()), imposed.get_ydata().tolist()) == (3, [2, 3])


def test_a_daily_decompositions_dates_do_not_overlap():
    axes = [["gdp", "rate"], pd.bdate_range("2012", periods=600)]
    figure = plots.decomposition(pd.DataFrame({"rate": 1.0}, pd.MultiIndex.from_product(axes)))
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_priors_go_by_name(table):
    means = pd.Series({"rate": 3.0, "gdp": 1.0, "prices": 2.0})
    for prior in (means, means.to_dict(), means.to_frame()):
        model = SteadyStateBVAR(
            table, **PRIORS | {"steady_state_mean": prior}, own_lag_mean=means / 10
        )
        assert (model.steady_state_mean[:, 0].tolist(), model.own_lag_mean.tolist()) == (
            [1, 2, 3],
            [0.1, 0.2, 0.3],
        )
    for prior, message in (
        (means.rename({"gdp": "GNP"}), "names GNP"),
        (means[:2], "no value for prices"),
    ):
        with pytest.raises(ValueError, match=message):
            SteadyStateBVAR(table, **PRIORS | {"steady_state_mean": prior})


@pytest.mark.parametrize("stamps", [False, True])
def test_absent_quarters_are_unknowns(table, stamps):
    table = table.to_timestamp(how="end").rename(pd.Timestamp.normalize) if stamps else table
    with pytest.warns(UserWarning, match="20 periods from 2010"):
        model = SteadyStateBVAR(table.drop(table.index[40:60]), **PRIORS)
    assert model.index.equals(table.index)
    assert model.data.isnan().all(1).nonzero()[:, 0].tolist() == list(range(40, 60))


@pytest.mark.parametrize(
    ("dates", "following"),
    [
        (
            pd.bdate_range("2024-06-24", "2024-07-12").drop("2024-07-04"),
            ["2024-07-15", "2024-07-16"],
        ),
        (
            pd.bdate_range("2024-06-02", "2024-06-13", freq="C", weekmask="Sun Mon Tue Wed Thu"),
            ["2024-06-16", "2024-06-17"],
        ),
        (["2023-11-15", "2023-12-15", "2024-01-15"], ["2024-02-15", "2024-03-15"]),
        (["2023-10-30", "2023-11-30", "2023-12-30", "2024-01-30"], ["2024-02-29", "2024-03-30"]),
        (["2023-06-30", "2023-09-29", "2023-12-29"], ["2024-03-29", "2024-06-28"]),
        (["2024-01-05", "2024-01-12", "2024-01-19"], ["2024-01-26", "2024-02-02"]),
    ],
)
def test_dates_go_on_as_they_went(dates, following):
    assert future_index(pd.DatetimeIndex(dates), 2).tolist() == pd.to_datetime(following).tolist()


def test_a_wandering_rate_is_no_trend():
    steps = np.random.default_rng(0).normal([0, 0.6], size=(160, 2))
    data = pd.DataFrame(steps.cumsum(0), columns=["rate", "output"])
    assert trending(data, pd.DataFrame({"constant": np.ones(160)}), 2) == ["output"]


def test_draws_that_miss_a_scenario_are_counted_and_shown_as_they_are(table):
    draws = SteadyStateBVAR(table, **PRIORS).sample(LAMBDAS, 0, draws=10)
    # The rate moves gdp by 0.01 after one period and by 0.5 after two, so its shocks must explode.
    draws.coefficients[:], draws.covariance[:] = 0, torch.eye(3)
    draws.coefficients[:, 0, 0, 2] = 0.5
    draws.coefficients[:2, :, 0, 2] = torch.tensor([0.01, 0.5])
    with pytest.warns(DoubtfulEstimateWarning, match="2 of the 10 draws cannot meet"):
        paths = draws.paths(12, conditions={"gdp": [np.nan] + [2] * 11}, shocks=["rate"])
    met = (paths["gdp"].unstack().iloc[:, 1:] == 2).all(axis=1)
    assert met.tolist() == [False] * 2 + [True] * 8


def test_the_change_across_a_missing_level_is_kept(levels):
    change = 400 * np.log(levels["gdp"].iloc[-1] / levels["gdp"].iloc[-3])
    levels.iloc[-2, 0] = np.nan
    draws = SteadyStateBVAR.from_levels(levels, TRANSFORMS, **PRIORS).sample(LAMBDAS, 0, draws=20)
    rates = draws.paths(1)["gdp"].unstack().iloc[:, :2]
    np.testing.assert_allclose(rates.sum(axis=1), change)
    assert rates.std().min() > 0.01


def test_a_gap_earlier_in_the_year_counts_in_its_average(table):
    table = table.iloc[:-3].copy()
    table.iloc[-3, 0] = np.nan
    draws = SteadyStateBVAR(table, **PRIORS | {"lags": 1}).sample(LAMBDAS, 0, draws=20)
    assert draws.forecast(5, units="annual").notna().all(axis=None)


def test_a_very_long_edge_is_filled_in(levels):
    levels.iloc[-36:, 0] = np.nan
    draws = SteadyStateBVAR.from_levels(levels, TRANSFORMS, **PRIORS).sample(LAMBDAS, 0, draws=5)
    rates, found = (draws.paths(2, units=units)["gdp"].loc[4] for units in ("model", "level"))
    assert found.index[0] == levels.index[-36]
    np.testing.assert_allclose(found, levels["gdp"].iloc[-37] * np.exp(rates.cumsum() / 400))
    assert draws.paths(2, units="annual").notna().all(axis=None)


def test_values_that_need_a_cell_too_far_back_are_not_made_up(levels):
    levels.iloc[-28:, 0] = levels.iloc[-32, 0] = np.nan
    draws = SteadyStateBVAR.from_levels(levels, TRANSFORMS, **PRIORS).sample(LAMBDAS, 0, draws=5)
    with pytest.warns(DoubtfulEstimateWarning, match="some values of gdp are NaN"):
        assert draws.paths(1, units="yoy")["gdp"].loc[0].isna().tolist() == [True] + [False] * 28


def test_a_gap_a_year_back_costs_no_pass_for_each_released_cell(table, monkeypatch):
    table = table.set_axis(pd.period_range("2000-01", periods=94, freq="M"))
    table.iloc[-14, 0] = table.iloc[-1] = np.nan
    draws, passes, grad = (
        one_draw(SteadyStateBVAR(table, **PRIORS), times=2),
        [],
        torch.autograd.grad,
    )
    monkeypatch.setattr(torch.autograd, "grad", lambda *a: passes.append(a) or grad(*a))
    found = draws.forecast(3, conditions={"rate": [1, 2, 3]})
    mean, M = given(*dense(draws, table[:-1], 4), [5, 8, 11], [1, 2, 3])
    assert_normal(found, mean, M)
    assert len(passes) <= 2


def test_a_scenario_has_the_shocks_of_its_baseline(table, monkeypatch):
    monkeypatch.setattr("estimators.bvar.forecasts._CHUNK", 1000)
    draws = one_draw(SteadyStateBVAR(table, **PRIORS), times=100)
    usual, moved = draws.paths(4), draws.paths(4, conditions={"rate": [2]}, shocks=["rate"])
    surprise, M = 2 - usual["rate"].unstack().iloc[:, 0].to_numpy(), dense(draws, table, 4)[1]
    effect = (moved - usual).to_numpy().reshape(100, -1)
    assert effect == pytest.approx(np.outer(surprise, M[:, 2] / M[2, 2]))


@pytest.mark.parametrize(("units", "periods"), [("model", 12), ("annual_growth", 4)])
def test_a_long_run_reaches_back_into_the_data(table, units, periods):
    draws = one_draw(SteadyStateBVAR(table, **PRIORS), times=2)
    found = draws.probability("gdp", 2, below=100, periods=periods, units=units)
    assert (found == 1).all(axis=None)


def test_deterministic_terms_go_by_their_dates(table):
    dates = pd.period_range("1999Q1", "2025Q4", freq="Q")
    terms = pd.DataFrame({"constant": 1.0, "late": (dates.year % 8 > 3) * 1.0}, dates)
    model = SteadyStateBVAR(table, **PRIORS, deterministic=terms.to_timestamp(how="end")[::-1])
    assert model.deterministic.tolist() == terms.loc[table.index].to_numpy().tolist()
    draws, future = one_draw(model, times=2), terms["2023Q3":"2024Q2"]
    expected = draws.paths(4, deterministic=future.to_numpy())
    for each in (terms, future.iloc[::-1, ::-1]):
        assert draws.paths(4, deterministic=each).equals(expected)
    with pytest.raises(ValueError, match="must be constant, late"):
        draws.paths(4, deterministic=future.set_axis(["late", "one"], axis=1))
    with pytest.warns(UserWarning, match="has no row for 2024Q2"):
        draws.paths(4, deterministic=terms["2023Q2":"2024Q1"])
    with pytest.warns(UserWarning, match="has no row for 2022Q3"):
        SteadyStateBVAR(table, **PRIORS, deterministic=terms[:94])


def test_a_series_priors_go_by_the_names_of_the_terms(table):
    terms = pd.DataFrame({"constant": 1.0, "late": (np.arange(94) > 50) * 1.0})
    means = {"gdp": pd.Series({"late": 2, "constant": 1}), "rate": {"late": 6, "constant": 5}}
    priors = PRIORS | {"steady_state_mean": means | {"prices": [3, 4]}}
    model = SteadyStateBVAR(table, **priors, deterministic=terms)
    assert model.steady_state_mean.tolist() == [[1, 2], [3, 4], [5, 6]]


@pytest.mark.parametrize(
    "dates",
    [
        pd.period_range("2000Q1", periods=94, freq="Q").astype(str),
        pd.Index(pd.date_range("2000", periods=94, freq="MS").date),
        pd.Index(range(1920, 2014)),
        pd.bdate_range("2020", periods=94),
    ],
)
def test_a_jump_that_cannot_be_filled_is_named(table, dates):
    table = table.set_axis(dates)
    assert hidden_jump(dates) is None
    with pytest.warns(UserWarning, match=f"jump at {str(dates[60])[:10]}"):
        SteadyStateBVAR(table.drop(dates[40:60]), **PRIORS)
    assert hidden_jump(dates[::-1]) is not None


def test_a_fiscal_quarter_goes_by_its_own_label():
    assert place("2010Q1", pd.period_range("2009Q4", periods=6, freq="Q-JUN")) == 1


def test_an_origin_must_end_where_it_says(table):
    model = SteadyStateBVAR(table, **PRIORS)
    with pytest.raises(ValueError, match="must end in 2022Q4, and not in 2023Q1"):
        evaluate(model, lambda _: LAMBDAS, origins=2, rebuild=lambda rows: model.until(rows + 1))

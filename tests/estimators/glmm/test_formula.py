"""Formulas, and what counts as a label."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from estimators.glmm import Effect, MixedModel


def names(formula, data, **options):
    model = MixedModel.from_formula(formula, data, **options)
    return model._study.labels["fixed"], list(model.variance_bounds())


@pytest.mark.parametrize(
    ("right", "fixed", "variances"),
    [
        ("(1 | person)", ["intercept"], ["person_variance"]),
        ("0 + day + (0 + day | person)", ["day"], ["person_variance"]),
        ("day - 1 + (day || person)", ["day"], ["person_variance", "person_day_variance"]),
        ("(1|room/person)", ["intercept"], ["room_variance", "room:person_variance"]),
        ("(1 | factor(person)) + (1 | room)", ["intercept"], ["person_variance", "room_variance"]),
        ("day * hours", ["intercept", "day", "hours", "day:hours"], []),
        (
            "(0 + day + hours | room)",
            ["intercept"],
            ["room_variance[day]", "room_variance[hours]", "room_correlation[day, hours]"],
        ),
    ],
)
def test_terms(trial, right, fixed, variances):
    assert names(f"time ~ {right}", trial) == (fixed, [*variances, "residual_variance"])


@pytest.mark.parametrize(
    ("formula", "plain"),
    [
        ("time ~ I(day^2)", "time ~ square"),
        ("time ~ as.factor(day)", "time ~ label"),
        ("log(time) ~ sqrt(the.day)", "logs ~ root"),
        ("time ~ offset(3 * day) - offset(day)", "rest ~ 1"),
        ("time ~ 0 + I(day > 3)", "time ~ ifelse(day > 3, 'late', 'early')"),
        ("time ~ hours:I(day > 3)", "time ~ hours + I(hours * (day > 3))"),
        ("time ~ hours %in% room", "time ~ hours:room"),
        ("time ~ offset(log(hours, 2))", "time ~ offset(log2(hours))"),
        ("time ~ pmax(day - 3, 0)", "time ~ I(abs(day - 3) + day)"),
        ("time ~ I(day %% 2) + I(day %/% 2)", "time ~ day + floor(day / 2)"),
        ("`time (ms)` ~ poly(day, degree=2)", "time ~ day + square"),
    ],
)
def test_expressions_mean_what_they_do_in_r(trial, formula, plain):
    day, time = trial["day"], trial["time"]
    data = trial.assign(square=day**2, label=day.astype(str), logs=np.log(time), root=day**0.5)
    data = data.assign(**{"rest": time - 2 * day, "the.day": day, "time (ms)": time})
    data.index = np.zeros(100)  # Repeated labels, as after a concat.
    a, b = (MixedModel.from_formula(f"{f} + (1 | person)", data).fit() for f in (formula, plain))
    assert a.log_likelihood == pytest.approx(b.log_likelihood, abs=1e-6)


@pytest.mark.parametrize(
    ("y", "success"), [("word", "Yes"), ("factor(code)", "2"), ("ranked", "high")]
)
def test_two_labels_are_failure_and_success(trial, y, success):
    flag = trial["hits"] > 3
    ranked = pd.Categorical(np.where(flag, "high", "low"), ["low", "high"])
    data = trial.assign(word=np.where(flag, "Yes", "no"), code=1 + flag, ranked=ranked, flag=flag)
    a, b = (MixedModel.from_formula(f"{k} ~ day", data, "binomial").fit() for k in (y, "flag"))
    pd.testing.assert_frame_equal(a.to_frame(), b.to_frame())
    assert f"Success: {success}" in a.summary()


def test_shares_of_the_trials_are_successes(trial):
    shares = MixedModel.from_formula("hits / trials ~ day", trial, "binomial", trials="trials")
    counts = MixedModel.from_formula("cbind(hits, trials - hits) ~ day", trial, "binomial")
    assert shares.fit().log_likelihood == counts.fit().log_likelihood


@pytest.mark.parametrize(
    "form",
    [
        lambda dates: dates,
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.to_period("D"),
        lambda dates: dates.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        lambda dates: dates - pd.Timestamp("1970"),
    ],
)
def test_dates_are_days(trial, form):
    days = trial.assign(day=20000 + trial["day"])
    dates = days.assign(day=form(pd.to_datetime(days["day"], unit="D")))
    with pytest.warns(UserWarning, match="day is counted in days"):
        found = MixedModel.from_formula("time ~ day", dates).fit()
    expected = MixedModel.from_formula("time ~ day", days).fit()
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())
    pd.testing.assert_frame_equal(found.predict(dates[:3]), expected.predict(days[:3]))
    with pytest.raises(ValueError, match="as the model's did"):
        found.predict(days[:3])


def test_numbers_as_text_get_a_note(trial):
    data = trial.assign(dose=trial["trials"].astype(str).where(trial["day"] > 0, "."))
    with pytest.warns(UserWarning, match="dose holds text, so it is a factor with 10 levels"):
        MixedModel.from_formula("time ~ dose", data)
    MixedModel.from_formula("time ~ factor(dose)", data)


def test_a_factor_with_one_level_gets_a_note(trial):
    with pytest.warns(UserWarning, match="room has only one level, c"):
        MixedModel.from_formula("time ~ day + room", trial[trial["room"] == "c"])


def test_the_reference_level_can_be_chosen(trial):
    means = trial.groupby("room")["time"].mean()
    for factor in ("relevel(room, ref='c')", "factor(room, levels=c('c', 'a', 'b', 'd', 'e'))"):
        found = MixedModel.from_formula(f"time ~ {factor}", trial).fit().to_frame()["estimate"]
        assert found[:2].tolist() == pytest.approx([means["c"], means["a"] - means["c"]])


def test_what_is_dropped_is_said(trial):
    data = trial.assign(twice=2 * trial["day"], unused=np.nan)
    data.loc[data.index[:3], "time"], data.loc[data.index[2:5], "room"] = np.nan, None
    with pytest.warns(UserWarning, match="dropped") as caught:
        fit = MixedModel.from_formula("time ~ day + twice + (1 | room)", data).fit()
    notes = [str(each.message) for each in caught]
    assert notes[0] == "dropped 5 of 100 rows, which lack time, room"
    assert notes[1].startswith("dropped twice")
    assert all(note in fit.summary() for note in notes)
    whole = MixedModel.from_formula("time ~ day + (1 | room)", trial[5:]).fit()
    assert fit.log_likelihood == pytest.approx(whole.log_likelihood)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("time + day", "has the form y ~"),
        ("time ~ dya", "no column dya; they have person, day"),
        ("time ~ (1 | pesron)", "no column pesron"),
        ("time ~ day + 1 | person", "in parentheses"),
        ("time ~ (day | person", "do not match"),
        ("time ~ (day | )", r"has the form \(x \| group\)"),
        ("time ~ (1 | one)", "only one group"),
        ("time ~ (1 | room) + (1 | room)", "more than once"),
        ("time ~ log(day)", "is infinite in row"),
        ("time ~ as.numeric(room)", "a factor is no number"),
        ("time ~ (0 | room)", "has no effect in it"),
        ("time ~ cs(day | room)", "is not supported"),
        ("room ~ day", "must be numbers"),
        ("cbind(hits, trials) ~ day", 'needs family="binomial"'),
        ("time ~ nonsense(day)", "cannot be read"),
        ("one ~ day", "y is constant"),
    ],
)
def test_mistakes_are_named(trial, formula, cause):
    data = trial.assign(one=1)
    with pytest.raises(ValueError, match=cause):
        MixedModel.from_formula(formula, data)


@pytest.mark.parametrize("form", [pd.DataFrame, np.asarray, lambda table: table.astype(float)])
def test_one_column_holds_labels(trial, form):
    assert Effect(form(trial[["person"]])).columns("g")[1][0].startswith("301")
    assert Effect(trial[["room"]]).columns("g")[1] == list("abcde")
    assert Effect(trial[["hours"]]).columns("g")[1] == ["hours"]


def test_several_columns_of_labels_get_a_warning(trial):
    with pytest.warns(UserWarning, match="person is a covariate in it"):
        MixedModel(trial["time"], effects={"g": trial[["person", "day"]]}, family="normal")


@pytest.mark.parametrize(
    ("right", "kinds", "plain"),
    [
        ("I(trials^3)", {"trials": "int8"}, "I(1.0 * trials^3)"),
        ("0 + late", {}, "0 + factor(late)"),
        ("I(late + late)", {}, "late"),
        ("day", {"day": "string"}, "factor(day)"),
        ("room", {"room": "string"}, "factor(room)"),
        ("exact", {"time": object}, "day"),
        ("version", {}, "factor(day %% 3)"),
        ("sin(pi * day / 4) + log(yield)", {}, "sin(3.14159265359 * day / 4) + log(hours)"),
    ],
)
def test_a_columns_type_does_not_change_its_meaning(trial, right, kinds, plain):
    data = trial.assign(late=trial["day"] > 3, **{"yield": trial["hours"]})
    data["exact"] = [Decimal(day) for day in trial["day"].tolist()]
    data["version"] = np.array(["2", "2.0", "3"])[trial["day"] % 3]
    found = MixedModel.from_formula(f"time ~ {right}", data.astype(kinds)).fit()
    expected = MixedModel.from_formula(f"time ~ {plain}", data).fit()
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-6)


def test_new_rows_are_read_as_the_old_ones_were(trial):
    fit = MixedModel.from_formula(
        "time ~ day + offset(scale(hours))", trial.astype({"day": "category"})
    ).fit()
    pd.testing.assert_frame_equal(fit.predict(trial[:5].astype({"day": float})), fit.predict()[:5])


@pytest.mark.parametrize("summary", ["mean", "min", "max", "median"])
@pytest.mark.parametrize("unit", [1, 1e-12])
def test_new_rows_do_not_get_their_own_summary(trial, summary, unit):
    data = trial.sort_values("day").assign(x=lambda table: unit * table["day"])
    new = data[data["day"].isin([1, 2])]
    fit = MixedModel.from_formula(f"time ~ I(x - {summary}(x))", data).fit()
    pd.testing.assert_frame_equal(fit.predict(new), fit.predict().loc[new.index])
    with pytest.raises(ValueError, match="depends on all the rows"):
        MixedModel.from_formula(f"time ~ I(x - np.{summary}(x))", data).fit().predict(new)

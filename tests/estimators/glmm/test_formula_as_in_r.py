"""Formulas, weights and REML, beside R's own answers."""

import io
import shutil

import numpy as np
import pandas as pd
import pytest
from r_examples import run_r

from estimators.glmm import MixedModel
from estimators.glmm.formula.formula import Formula

needs_r = pytest.mark.skipif(shutil.which("Rscript") is None, reason="it needs Rscript")


def table(rng, n=150):
    columns = {name: rng.normal(3, 2, n).round(3) for name in ("y", "x", "z", "tax (%)", "tax ($)")}
    columns |= {"k": rng.integers(-2, 5, n), "on": rng.random(n) < 0.5}
    columns |= {"f": rng.choice(list("abc"), n), "g": rng.choice(["2", "7", "u"], n)}
    data = pd.DataFrame(columns)
    return data.assign(y=data["y"].mask(rng.random(n) < 0.1), z=data["z"].mask(rng.random(n) < 0.1))


NUMBERS = ["x", "z", "k", "on", "`tax (%)`", "log(x)", "mean(x)", "abs(k)", "(x > 3)", "2", "-k"]
TRUTHS = ["f == 'a'", "k %in% c(0, 3)", "k %in% 1:2", "g != 7", "is.na(z)", "on", "f %in% 'b'"]
VARIABLES = ["x", "z", "k", "f", "g", "on", "factor(k %% 3)", "poly(x, 2)", "scale(z, scale=F)"]
VARIABLES += ["scale(`tax (%)`)", "scale(`tax ($)`)", "relevel(factor(g), ref=2)", "sqrt(z)"]


def number(rng, depth=2):
    if not depth or rng.random() < 0.2:
        return rng.choice(NUMBERS)
    a, b = number(rng, depth - 1), number(rng, depth - 1)
    forms = [f"{a} + {b}", f"{a} - {b}", f"{a} * {b}", f"{a} * k %% 3", f"{a} - k %/% 2 / 4"]
    forms += [f"-k^2 + {a}", f"({a})", f"pmax({a}, {b})", f"ifelse({truth(rng, 0)}, x, {a})"]
    return rng.choice(forms)


def truth(rng, depth=2):
    if not depth:
        return rng.choice([*TRUTHS, "x > 3", "z <= 2.5", "log(z) > 1", "x - k >= 2"])
    a, b = truth(rng, depth - 1), truth(rng, 0)
    return rng.choice([f"{a} & {b}", f"{b} | {a}", f"!{a}", f"({a}) & {b}", a])


def terms(rng, depth=2):
    if not depth or rng.random() < 0.2:
        computed = [f"I(x + {number(rng)})", f"I({truth(rng)})", f"I(({truth(rng)}) + on)"]
        return rng.choice(VARIABLES if rng.random() < 0.6 else computed)
    a, b = terms(rng, depth - 1), terms(rng, depth - 1)
    forms = [f"{a} {sign} {b}" for sign in ("+", "+", "+", "-", "*", ":", "/", "%in%")]
    return rng.choice([*forms, f"({a} + {b})^2", f"({a} - 1)", f"0 + {a}", f"({a}):({b})"])


MATRICES = """
d <- read.csv("{folder}/data.csv", check.names = FALSE, colClasses = c(g = "character"))
d$on <- d$on == "True"
formulas <- readLines("{folder}/formulas.txt")
for (i in seq_along(formulas))
    write.csv(model.matrix(as.formula(formulas[i]), d), paste0("{folder}/", i - 1, ".csv"))
"""


def is_spanned(columns, by):
    sizes = np.linalg.norm(by, axis=0).clip(1e-300)
    left = columns - by / sizes @ np.linalg.lstsq(by / sizes, columns, rcond=1e-11)[0]
    return (np.linalg.norm(left, axis=0) <= 1e-6 * np.linalg.norm(columns, axis=0)).all()


@needs_r
def test_random_formulas_give_rs_matrices(tmp_path):
    rng = np.random.default_rng(0)
    data, formulas = table(rng), [f"y ~ {terms(rng)}" for _ in range(120)]
    data.to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "formulas.txt").write_text("\n".join(formulas) + "\n")
    run_r(MATRICES.format(folder=tmp_path))
    compared = 0
    for i, formula in enumerate(formulas):
        try:
            read = Formula(formula, data, "normal", {}).training
        except ValueError:
            continue
        theirs = pd.read_csv(tmp_path / f"{i}.csv", index_col=0).astype(float)
        assert (read["fixed"].index + 1).tolist() == theirs.index.tolist(), formula
        ours = np.c_[np.ones((len(theirs), int(read["intercept"]))), read["fixed"]]
        if not (ours.size and np.isfinite(ours).all()):
            continue
        compared += 1
        assert is_spanned(ours, theirs.to_numpy()), formula
        assert is_spanned(theirs.to_numpy(), ours), formula
        if ours.shape == theirs.shape and not any(":" in name for name in theirs):
            assert ours == pytest.approx(theirs.to_numpy(), abs=1e-9), formula
    assert compared > 95


def columns(right, data):
    return Formula(f"y ~ {right}", data, "normal", {}).training["fixed"]


@pytest.mark.parametrize(
    ("right", "name", "values"),
    [
        ("I((x > 3) + (k > 0))", "I((x > 3) + (k > 0))", "1 * (x > 3) + 1 * (k > 0)"),
        ("I(x > 3 & k > 2)", "I((x > 3) & (k > 2))[T.True]", "(x > 3) & (k > 2)"),
        ("I(2 * k %% 3)", "I(2 * (k % 3))", "2 * (k % 3)"),
        ("I(2 * k % 3)", "I(2 * k % 3)", "(2 * k) % 3"),
        ("I(~on)", "I(~on)[T.True]", "~on"),
        ("np.where(x > 3, x**2, 0)", "np.where(x > 3, x ** 2, 0)", "(x > 3) * x**2"),
        ("I(x - x.mean())", "I(x - x.mean())", "x - x.mean()"),
        ("I(on == 'TRUE')", "I(on == 'TRUE')[T.True]", "on"),
        ("np.digitize(x, [1_000, 2_000]) + x", "x", "x"),
        ("{k // 2}", "k // 2", "k // 2"),
        ("C(f, contr.sum)", "C(f, contr.sum)[S.a]", "1 * (f == 'a') - 1 * (f == 'c')"),
        ("C(f, Treatment('b'))", "C(f, Treatment('b'))[T.a]", "f == 'a'"),
        ("relevel(g, ref=2)", "relevel(g, ref=2)[T.2]", "g == '2'"),
        ("relevel(factor(k), ref='2')", "relevel(factor(k), ref='2')[T.-2]", "k == -2"),
        ("scale(`tax (%)`) + scale(`tax ($)`)", "scale(`tax ($)`)", "(t - t.mean()) / t.std()"),
    ],
)
def test_spellings_and_their_names(right, name, values):
    data = table(np.random.default_rng(0)).assign(y=1.0, t=lambda table: table["tax ($)"])
    expected = data.eval(values, engine="python").to_numpy(float)
    assert columns(right, data)[name].to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("right", "cause"),
    [
        ("I(open('{path}', 'w').write(''))", "cannot be read"),
        ("I(x + np.save('{path}', x))", "np.save is not among its functions"),
        ("I(x + x.to_csv('{path}'))", "to_csv is not allowed"),
        ("I(x.__class__)", "no column x.__class__"),
        ("I(1 < x < 3)", "cannot be chained"),
        ("I(x == '2020-01-03')", "cannot be compared"),
        ("I(f < 'b')", "labels have no order"),
        ("I(k == c(1, 2))", "did you mean %in%"),
        ("x:f + f:g", "add the term f"),
        ("relevel(f, ref=4)", "among a, b, c"),
        ("x:(1 | f)", "cannot be subtracted, or be in an interaction"),
    ],
)
def test_the_rest_is_refused(right, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        columns(right.format(path=tmp_path / "made"), table(np.random.default_rng(0)))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("formula", ["y ~ dose", "y ~ log(dose)", "dose ~ y", "y ~ (dose | f)"])
def test_a_stray_word_among_numbers_is_refused_by_name(formula):
    data = table(np.random.default_rng(0), 20_000)
    data["dose"] = data["x"].astype(str).mask(data.index % 1000 < 3, ".")
    with pytest.raises(ValueError, match=r"dose.*'\.'"):
        MixedModel.from_formula(formula, data.assign(y=data["k"]))


def test_the_summary_says_where_r_codes_a_factor_otherwise(trial):
    ranks, rooms = pd.Categorical(trial["day"] % 3, ordered=True), trial["room"].replace("c", "C")
    data = trial.assign(rank=ranks, room=rooms)
    summary = MixedModel.from_formula("time ~ rank + room", data).fit().summary()
    assert "rank is ordered" in summary
    assert "the first level of room is C, as capitals come first; in R it is usually a" in summary


def test_a_gap_in_the_old_rows_does_not_stop_a_prediction(trial):
    data = trial.assign(hours=trial["hours"].mask(np.arange(100) == 5))
    with pytest.warns(UserWarning, match="which lack hours"):
        fit = MixedModel.from_formula("time ~ np.log(hours) + I(np.log(hours) > 1)", data).fit()
    pd.testing.assert_frame_equal(fit.predict(data[:3]), fit.predict()[:3])


def test_outcomes_take_weights_and_not_trials(trial):
    hits, misses = trial["hits"], trial["trials"] - trial["hits"]
    data = pd.concat([trial.assign(y="yes", n=hits), trial.assign(y="no", n=misses)])
    for left in ("y", "I(y == 'yes')"):
        with pytest.raises(ValueError, match="pass that column as weights="):
            MixedModel.from_formula(f"{left} ~ day", data, "binomial", trials="n")
    with pytest.warns(UserWarning, match="only 0 or 1"):
        MixedModel.from_formula(
            "1 * (y == 'yes') ~ day", data.query("n > 0"), "binomial", trials="n"
        )
    found = MixedModel.from_formula("y ~ day + (1 | room)", data, "binomial", weights="n").fit()
    counts = MixedModel.from_formula("hits ~ day + (1 | room)", trial, "binomial", trials="trials")
    pd.testing.assert_frame_equal(found.to_frame(), counts.fit().to_frame(), rtol=1e-3)


@pytest.mark.filterwarnings("ignore:the fit is singular")
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_whole_weights_of_counts_repeat_their_rows(trial, family):
    data, formula = trial.assign(w=trial["day"] % 3), "count ~ hours + (1 | person)"
    weighted = MixedModel.from_formula(formula, data, family, weights="w")
    repeated = MixedModel.from_formula(formula, data.loc[data.index.repeat(data["w"])], family)
    assert weighted.fit().log_likelihood == pytest.approx(repeated.fit().log_likelihood, abs=1e-4)


def test_the_scale_of_normal_weights_moves_only_the_residual_variance(trial):
    small, large = (
        MixedModel.from_formula("time ~ day + (1 | room)", trial.eval(w), weights="w").sample(0)
        for w in ("w = hours", "w = 1e6 * hours")
    )
    a, b = (each.posterior["residual_variance"].mean() for each in (small, large))
    assert b / a == pytest.approx(1e6, rel=0.02)
    assert large.log_likelihood().sum(2).mean() == pytest.approx(
        small.log_likelihood().sum(2).mean(), abs=0.4
    )
    widths = large.predict(kind="response")["sd"] * trial["hours"] ** 0.5
    assert widths.to_numpy() == pytest.approx(a**0.5, rel=0.25)


@needs_r
@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family", "weights", "reml"),
    [
        ("time ~ day + hours + (day | person)", "normal", None, True),
        ("time ~ day + (1 | person) + (1 | room)", "normal", "hours", True),
        ("time ~ day + (1 | person)", "normal", "trials", False),
        ("hits / trials ~ day + (1 | person)", "binomial", "trials", False),
        ("count ~ day + (1 | person)", "poisson", "trials", False),
    ],
)
def test_reml_weights_and_the_covariance_are_lme4s(trial, tmp_path, formula, family, weights, reml):
    trial.to_csv(path := tmp_path / "trial.csv")
    options = f"REML = {str(reml).upper()}" if family == "normal" else f"family = {family}"
    text = run_r(
        f'fit <- lme4::{"g" * (family != "normal")}lmer({formula}, read.csv("{path}"), {options}, '
        f"weights = {weights or 'NULL'}); options(digits = 12); "
        "cat(logLik(fit), lme4::fixef(fit), as.matrix(vcov(fit)))"
    )
    model = MixedModel.from_formula(formula, trial, family, weights=weights)
    fit, (top, *rest) = model.fit(reml=reml, quadrature=False), np.loadtxt(io.StringIO(text))
    p = len(fit.fixed_covariance)
    assert fit.log_likelihood == pytest.approx(top, abs=0.01)
    assert fit.to_frame()["estimate"][:p].tolist() == pytest.approx(rest[:p], rel=0.005)
    assert fit.fixed_covariance.to_numpy().ravel() == pytest.approx(rest[p:], rel=0.02)

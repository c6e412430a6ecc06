"""A mixed model at its maximum likelihood."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from estimators._checks import require_choice
from estimators.draws.draws import row_names
from estimators.glmm.maximum.estimate import Maximum
from estimators.glmm.results.parameters import Named, Study
from estimators.glmm.results.prediction import NewData, Predictor


class MixedFit:
    """What `MixedModel.fit` returns. Print it for a summary.

    Attributes:
        log_likelihood, aic, bic: At the maximum. With REML they are the restricted ones, which
            cannot compare models with other fixed effects.
        fixed_covariance: That of the fixed effects' estimates, as a table; R's `vcov`.
        approximation: How the random effects were integrated out: `"exact"`, by quadrature, or by
            Laplace's approximation.
        effects: For each random effect, a table of its groups' conditional modes.

    Example:
        >>> from estimators.glmm import MixedModel
        >>> data = {"y": [3.0, 5, 9, 11, 6, 8], "batch": list("aabbcc")}
        >>> fit = MixedModel.from_formula("y ~ (1 | batch)", data).fit()
        >>> fit.to_frame()["estimate"].round(3).to_dict()
        {'fixed[intercept]': 7.0, 'batch_variance': 5.0, 'residual_variance': 2.0}
    """

    def __init__(self, study: Study, maximum: Maximum) -> None:
        self._study, self._maximum = study, maximum
        self.log_likelihood, self.approximation = maximum.log_likelihood, maximum.approximation
        self.aic = 2 * len(maximum.x) - 2 * self.log_likelihood
        self.bic = math.log(len(study.rows.index)) * len(maximum.x) - 2 * self.log_likelihood
        labels, to_user = study.labels["fixed"], maximum.layout.to_user["fixed"]
        first = len(maximum.x) - len(labels)
        covariance = to_user @ maximum.covariance[first:, first:] @ to_user.T
        self.fixed_covariance = pd.DataFrame(covariance.numpy(), labels, labels)
        self._modes = maximum.layout.coefficients(maximum.parts)
        self.effects = {
            name: pd.DataFrame(self._modes[name].numpy(), block.labels, list(block.names))
            for name, block in study.rows.blocks.items()
            if name != "fixed"
        }

    def to_frame(self, *, sds: bool = False) -> pd.DataFrame:
        """The `estimate` and `stderr` of each fixed effect and variance, named as in the draws.

        With `sds`, sds and correlations replace variances and covariances. Their standard errors
        are by the delta method, and are poor guides where the groups are few.
        """

        def flat(x: Tensor) -> Tensor:
            return torch.cat([each.flatten() for each in self._named(x, sds).values.values()])

        maximum, (values, labels) = self._maximum, self._named(self._maximum.x, sds)
        slopes = torch.autograd.functional.jacobian(flat, maximum.x)
        stderr = (slopes @ maximum.covariance * slopes).sum(1).sqrt().numpy()
        lost = {f"{k}_{kind}" for k in maximum.singular for kind in _SPREADS}
        lost |= {"size"} if "residual" in maximum.singular else set()
        stderr[[name in lost for name, x in values.items() for _ in range(x.numel())]] = np.nan
        names = row_names({name: x.shape for name, x in values.items()}, labels)
        return pd.DataFrame({"estimate": flat(maximum.x).numpy(), "stderr": stderr}, names)

    def summary(self) -> str:
        """The fit, the random effects and the fixed effects, laid out as lme4 does."""
        study, maximum = self._study, self._maximum
        method = "REML" if maximum.reml else "maximum likelihood"
        lines = study.heading(f"Mixed model by {method} ({self.approximation})")
        scores = {"AIC": self.aic, "BIC": self.bic, "log likelihood": self.log_likelihood}
        scores = {"REML criterion": -2 * self.log_likelihood} if maximum.reml else scores
        lines += ["", pd.DataFrame([scores]).to_string(index=False, float_format="{:.2f}".format)]
        if spreads := self._spreads():
            table = pd.DataFrame(
                spreads, columns=["Groups", "Name", "Variance", "Std.Dev.", "Corr"]
            )
            table = table if table["Corr"].any() else table.drop(columns="Corr")
            lines += [
                "",
                "Random effects:",
                table.to_string(index=False, float_format="{:.4g}".format),
            ]
        lines += [study.counts()]
        frame = self.to_frame()
        if study.response.is_negative_binomial:
            lines += ["Size: {:.4g} ± {:.2g}".format(*frame.loc["size"])]
        if labels := study.labels["fixed"]:
            fixed = (
                frame[: len(labels)].set_axis(labels).set_axis(["Estimate", "Std. Error"], axis=1)
            )
            z = fixed["Estimate"] / fixed["Std. Error"]
            if study.response.is_gaussian:  # Like lme4, claim no degrees of freedom.
                fixed["t value"] = z
            else:
                fixed["z value"], fixed["Pr(>|z|)"] = z, 2 * stats.norm.sf(abs(z))
            lines += ["", "Fixed effects:", fixed.to_string(float_format="{:.5g}".format)]
        if 1 < len(labels) <= _MOST_CORRELATED:
            lines += ["", "Correlation of fixed effects:", self._correlations()]
        return "\n".join(lines + [f"Warning: {doubt}" for doubt in maximum.doubts])

    def predict(
        self, data: NewData = None, *, kind: Literal["mean", "link"] = "mean"
    ) -> pd.DataFrame:
        """A row for each row of the data, with the prediction as its `mean`, and `new_group`.

        A group that the model has seen gets its conditional modes, and a new group gets zeros, as
        in lme4. `kind` is "mean", which lme4 calls the response, or "link". For intervals, and
        for the noise of a new observation, use `MixedDraws.predict`. It takes the same `data`.
        """
        require_choice("kind", kind, ("mean", "link"))
        values = self._modes | self._named(self._maximum.x, sds=False).values
        values = {name: x[None] for name, x in values.items() if x.numel()}
        predictor = Predictor(self._study, data, values)
        mean = torch.cat([predictor.outcome(kind, rows, eta)[0] for rows, eta in predictor])
        columns = {"mean": mean.numpy(), "new_group": predictor.is_new}
        return pd.DataFrame(columns, predictor.rows.index)

    def __repr__(self) -> str:
        return self.summary()

    def _correlations(self) -> str:
        sds = np.sqrt(np.diag(self.fixed_covariance))
        table = (self.fixed_covariance / np.outer(sds, sds)).iloc[1:, :-1]
        below = table.where(np.tri(len(table), dtype=bool))
        return str(below.to_string(float_format="{:.3f}".format, na_rep=""))

    def _covariances(self, x: Tensor) -> dict[str, Tensor]:
        roots = {name: root[0] for name, root in self._maximum.roots(x).items()}
        return self._maximum.layout.covariances(roots)

    def _named(self, x: Tensor, sds: bool) -> Named:
        values = self._maximum.layout.coefficients({"fixed": self._maximum.fixed(x)})
        values |= self._study.variances(self._covariances(x))
        return self._study.as_sds(values) if sds else Named(values, self._study.labels)

    def _spreads(self) -> list[tuple[str, str, float, float, str]]:
        """The rows of the table of random effects."""
        rows, blocks = [], self._study.rows.blocks
        for name, matrix in self._covariances(self._maximum.x).items():
            if name == "residual" and not self._study.response.is_gaussian:
                continue
            sds = matrix.diagonal().sqrt()
            for i, label in enumerate(blocks[name].names if name in blocks else [""]):
                correlations = " ".join(f"{c:.2f}" for c in matrix[i, :i] / sds[:i] / sds[i])
                rows.append(
                    (name * (i == 0), label, float(sds[i] ** 2), float(sds[i]), correlations)
                )
        return rows


# As in lme4, the summary has the correlations of no more fixed effects.
_MOST_CORRELATED = 12
_SPREADS = ("variance", "covariance", "sd", "correlation")

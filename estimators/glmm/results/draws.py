"""A mixed model's posterior draws."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from estimators._checks import require_choice, seeded_generator
from estimators.draws.draws import Draws
from estimators.glmm.response import Response
from estimators.glmm.results.parameters import Study
from estimators.glmm.results.prediction import NewData, Predictor


@dataclass(frozen=True, eq=False)
class MixedDraws(Draws):
    """What `MixedModel.sample` returns: `Draws` that can also predict. Print it for a summary.

    Example:
        >>> from estimators.glmm import MixedModel
        >>> data = {"y": [3, 5, 9, 12, 6, 4], "site": list("aabbcc")}
        >>> draws = MixedModel.from_formula("y ~ (1 | site)", data, family="poisson").sample(seed=0)
        >>> draws.predict({"site": ["a", "d"]})["new_group"].tolist()
        [False, True]
    """

    _study: Study = field(repr=False, kw_only=True)

    def to_frame(self, *, sds: bool = False) -> pd.DataFrame:
        """As for `Draws`. With `sds`, sds and correlations replace variances and covariances."""
        return self._as_sds(list(self.posterior)).to_frame() if sds else super().to_frame()

    def summary(self) -> str:
        """The sds, the correlations and the fixed effects, laid out as lme4 does."""
        study, (chains, draws) = self._study, next(iter(self.posterior.values())).shape[:2]
        spreads = [name for name in self.posterior if name not in study.rows.blocks]
        lines = study.heading(f"Mixed model: {chains} chains of {draws} posterior draws")
        if spreads:
            lines += ["", "Random effects:", _table(self._as_sds(spreads).to_frame())]
        lines += [study.counts()]
        if "fixed" in self.posterior:
            fixed = self._as_sds(["fixed"]).to_frame().set_axis(self.labels["fixed"])
            lines += ["", "Fixed effects:", _table(fixed)]
        return "\n".join(lines)

    def predict(
        self,
        data: NewData = None,
        *,
        kind: Literal["mean", "link", "response"] = "mean",
        level: float = 0.95,
        seed: int = 0,
    ) -> pd.DataFrame:
        """For each row of the data: the posterior `mean`, `sd`, `low`, `high` and `new_group`.

        A group that the model has seen keeps its own effects. A new group's are drawn from their
        distribution, so its interval is wider.

        Args:
            data: By default the model's own rows. For a model with a formula, a table. Otherwise
                a dict of the model's arguments: `fixed`, `effects`, and any `trials`, `exposure`
                or `offset`.
            kind: The expected response, which for binomial data is a probability; the linear
                predictor; or a new observation, with its noise.
            level: The probability between `low` and `high`.
            seed: For new groups and new observations.
        """
        require_choice("kind", kind, ("mean", "link", "response"))
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, not {level}")
        predictor = Predictor(self._study, data, self._flat(), seeded_generator(seed, "cpu"))
        parts = []
        for rows, eta in predictor:
            x = predictor.outcome(kind, rows, eta).numpy()
            ends = np.quantile(x, [(1 - level) / 2, (1 + level) / 2], axis=0)
            parts.append(np.column_stack([x.mean(0), x.std(0, ddof=1), *ends]))
        table = pd.DataFrame(np.vstack(parts), predictor.rows.index, ["mean", "sd", "low", "high"])
        return table.assign(new_group=predictor.is_new)

    def log_likelihood(self) -> np.ndarray:
        """Each row's log likelihood, given its groups' effects: `chains x draws x n`."""
        study, values = self._study, self._flat()
        whole, dispersion = study.response, study.dispersion(values)
        dispersion = torch.zeros(1) if dispersion is None else dispersion
        shape = next(iter(self.posterior.values())).shape[:2]
        found = np.empty((shape[0] * shape[1], len(whole.y)))
        for rows, eta in Predictor(study, None, values):
            own = (each[rows] for each in (whole.y, whole.size, whole.offset, whole.constants))
            # The response's offset has a negative binomial's exposure in it.
            eta = eta + (whole.offset - study.rows.offset)[rows]
            found[:, rows] = Response(whole.family, *own).pointwise(eta, dispersion[:, None])
        return found.reshape(*shape, -1)

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """The draws as ArviZ's own object, with the `log_likelihood` that `arviz.loo` needs."""
        return self._to_arviz(
            {"log_likelihood": {"y": self.log_likelihood()}} if log_likelihood else {}
        )

    def __str__(self) -> str:
        return self.summary()

    def _flat(self) -> dict[str, Tensor]:
        return {name: torch.from_numpy(x).flatten(0, 1) for name, x in self.posterior.items()}

    def _as_sds(self, names: list[str]) -> Draws:
        values, labels = self._study.as_sds({k: torch.from_numpy(self.posterior[k]) for k in names})
        return Draws(
            {k: x.numpy() for k, x in values.items()}, self.acceptance, self.method, labels
        )


def _table(frame: pd.DataFrame) -> str:
    formats = {"ess": "{:.0f}".format, "r_hat": "{:.2f}".format}
    return str(
        frame.drop(columns="stderr").to_string(float_format="{:.4g}".format, formatters=formats)
    )

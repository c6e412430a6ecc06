"""The series that a particle filter is given, with its gaps."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
from torch import Tensor

from estimators._checks import Numbers, as_tensor, row_name
from estimators.smc.calls import Calls, refusal_in
from estimators.smc.parameters import Theta


class Observations:
    """`T x ...` values, and their `labels` if they came in a table or have `times`."""

    def __init__(self, data: Numbers, times: Sequence[float] | None) -> None:
        self.values = as_tensor("the data", data)
        if self.values.ndim == 0 or self.values.numel() == 0:
            raise ValueError("the data must be a sequence of observations")
        self.labels = data.index if isinstance(data, pd.Series | pd.DataFrame) else None
        if times is not None and len(times) != len(self):
            raise ValueError(f"the model has {len(times)} times, but the data {len(self)} rows")
        if times is not None and self.labels is None:
            self.labels = pd.Index(times, name="time")
        rows = self.values.reshape(len(self), -1)
        if rows.isinf().any():
            raise ValueError(f"{self.name(int(rows.isinf().any(1).nonzero()[0]))} is infinite")
        self._missing = rows.isnan().all(1).tolist()
        self._gapped = rows.isnan().any(1).tolist()

    def __len__(self) -> int:
        return len(self.values)

    def name(self, t: int) -> str:
        return row_name(t, self.labels)

    def weighed(
        self, calls: Calls, x: Tensor | int, theta: Theta, t: int, seed: int
    ) -> tuple[Tensor, Tensor]:
        """Move the particles to row `t`, and give the log of the weight that it adds to each."""
        if self._missing[t]:
            x = calls.states(x, theta, t, seed)
            return x, self.values.new_zeros(len(x))
        try:
            x, logs = calls.guided(x, self.values[t], theta, t, seed)
        except ValueError as error:
            if (refusal := refusal_in(error)) is None:
                raise
            raise ValueError(self._advice(t, error, "param" in refusal)) from error
        if self._gapped[t] and logs.isnan().all():
            raise ValueError(self._for_a_gap(t))
        return x, logs

    def _advice(self, t: int, error: ValueError, is_of_a_parameter: bool) -> str:
        if self._gapped[t] and not is_of_a_parameter:
            return self._for_a_gap(t)
        remedy = (
            "Keep it in range for every particle, as by `clamp_min(1e-10)` on a rate or a scale"
            if is_of_a_parameter
            else "Check that observation"
        )
        cause = str(error).split(", but found")[0]
        return f"torch.distributions refuse {self.name(t)}: {cause}. {remedy}"

    def _for_a_gap(self, t: int) -> str:
        return (
            f"{self.name(t)} is partly missing, and log_observation does not allow for that. Let "
            "it use only the entries where `~y.isnan()`; or make the whole row NaN, and it is "
            "skipped"
        )

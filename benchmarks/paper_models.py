"""The county and election models of Simpson's paper, as examples of `MixedModel`."""

from pathlib import Path

import pandas as pd
from scipy import sparse

from estimators.glmm import Effect, MixedModel, moran_basis


def county_model(data: Path, family: str, covariance: str) -> MixedModel:
    """Populations of the 3,142 US counties, with 30 iid or 15 correlated spatial effects."""
    counties = pd.read_csv(data / "counties.csv", index_col="fips")
    pairs = pd.read_csv(data / "county_adjacency.csv").apply(counties.index.get_indexer)
    adjacency = sparse.coo_array(([1] * len(pairs), pairs.to_numpy().T), (len(counties),) * 2)
    basis = moran_basis(adjacency, rank=30 if covariance == "iid" else 15)
    space = Effect(basis, covariance=covariance)
    return MixedModel(counties["population"], effects={"space": space}, family=family)


def election_table(data: Path, all_polls: bool) -> tuple[pd.DataFrame, list[str], list[str]]:
    """The 1988 polls, or the last one; and the names of the fixed and the random effects."""
    polls = pd.read_csv(data / "election88.csv").merge(pd.read_csv(data / "election88_states.csv"))
    polls = polls.eval("female_black = female * black").eval("age_edu = 10 * age + edu")
    fixed, groups = ["female", "black", "female_black", "prev_vote"], ["state", "age_edu", "region"]
    return (
        (polls, fixed, [*groups, "poll"]) if all_polls else (polls[polls.poll == 8], fixed, groups)
    )


def election_model(data: Path, all_polls: bool) -> MixedModel:
    """A state's effect has the mean region + β · prev_vote, which is the same as adding those."""
    polls, fixed, groups = election_table(data, all_polls)
    effects = {name: polls[name] for name in groups}
    return MixedModel(polls["vote"], polls[fixed], effects, family="binomial", fixed_sd=1000**0.5)

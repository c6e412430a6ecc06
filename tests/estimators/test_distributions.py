import numpy as np
import pytest
import torch
from scipy import stats

from estimators.distributions import InverseWishart, Normal, StudentT

MEAN = np.array([1.0, -2.0, 0.5])
MATRIX = np.array([[2.0, 0.9, -0.3], [0.9, 1.0, 0.2], [-0.3, 0.2, 0.7]])
ROOT = torch.tensor(np.linalg.cholesky(MATRIX))
DF = torch.tensor(4.5, dtype=torch.float64)
PAIRS = {
    "normal": (
        Normal(torch.tensor(MEAN), ROOT),
        stats.multivariate_normal(MEAN, np.linalg.inv(MATRIX)),
    ),
    "student": (StudentT(DF, torch.tensor(MEAN), ROOT), stats.multivariate_t(MEAN, MATRIX, df=4.5)),
    "inverse wishart": (InverseWishart(DF, ROOT), stats.invwishart(4.5, MATRIX)),
}


@pytest.mark.parametrize(("ours", "scipys"), PAIRS.values(), ids=PAIRS)
def test_density_matches_scipy(ours, scipys):
    draws = ours.sample(torch.Generator().manual_seed(0), (10,))
    expected = [scipys.logpdf(draw) for draw in draws.numpy()]
    np.testing.assert_allclose(ours.log_prob(draws), expected, rtol=1e-10)


@pytest.mark.parametrize(("ours", "scipys"), PAIRS.values(), ids=PAIRS)
def test_draws_match_scipy_in_every_entry_and_in_their_density(ours, scipys):
    def statistics(draws):
        return torch.column_stack([draws.flatten(1), ours.log_prob(draws)])

    drawn = ours.sample(torch.Generator().manual_seed(0), (5000,))
    expected = torch.tensor(scipys.rvs(size=5000, random_state=0))
    assert stats.ks_2samp(statistics(drawn), statistics(expected)).pvalue.min() > 1e-4

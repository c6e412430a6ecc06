"""Broken lines of the estimators' mathematics, for `mutations.py`."""

# The file, the right text, the wrong text, and tests that reach that part directly.
MUTATIONS = [
    (
        "estimators/weights.py",
        "(cross - squares * mean / 2)",
        "(cross - squares * mean)",
        "tests/estimators/test_weights.py",
    ),
    (
        "estimators/weights.py",
        "- mixed - mixed.T",
        "- 2 * mixed",
        "tests/estimators/test_weights.py",
    ),
    (
        "estimators/weights.py",
        "(self._origin + mean + lean)",
        "(self._origin + mean)",
        "tests/estimators/test_weights.py",
    ),
    (
        "estimators/weights.py",
        "within + shift.square() * old * new / (old + new)",
        "within",
        "tests/estimators/test_weights.py",
    ),
    (
        "estimators/weights.py",
        "return mean + shift, math",
        "return mean, math",
        "tests/estimators/test_weights.py",
    ),
    (
        "estimators/estimate.py",
        "(1 - sum(coefficients)) ** 2",
        "(1 - sum(coefficients))",
        "tests/estimators/test_estimate.py",
    ),
    (
        "estimators/bridge.py",
        "level + math.log(at_target.numel()",
        "level - math.log(at_target.numel()",
        "tests/estimators/test_bridge.py",
    ),
    (
        "estimators/bridge.py",
        " + _variance_of_mean(_relative(log_q))",
        "",
        "tests/estimators/test_bridge.py",
    ),
    (
        "estimators/gradient.py",
        "root * variances @ root.T / count",
        "root @ root.T / count",
        "tests/estimators/test_gradient.py::test_the_helper_allows_for_autocorrelation",
    ),
    (
        "estimators/gradient.py",
        "weights * (mean - draws) / (1 - weights).clamp_min(1 / n)",
        "weights * (mean - draws)",
        "tests/estimators/test_gradient.py::test_a_weighted_means_covariance_is_the_jackknifes",
    ),
    (
        "estimators/chib.py",
        "run.holding(name, point[name])",
        "run.holding(name, run.state[name])",
        "tests/estimators/test_chib.py::test_a_reduced_run_holds_the_earlier_blocks_at_the_point",
    ),
    (
        "estimators/bvar/coefficients.py",
        "lambda1 * lambda2 / lag**lambda3",
        "lambda1 * lambda2 / lag ** (2 * lambda3)",
        "tests/estimators/bvar/test_posterior.py",
    ),
    (
        "estimators/bvar/posterior.py",
        "- (n + 1) / 2 * log_det",
        "- n / 2 * log_det",
        "tests/estimators/bvar/test_posterior.py",
    ),
    (
        "estimators/smc/euler.py",
        " / 2 + math.log(shrink)",
        " / 2",
        "tests/estimators/smc/test_likelihood.py::test_the_papers_samplers_estimate_eulers_density",
    ),
    (
        "estimators/smc/lamperti.py",
        "(at_node.square() + rise)",
        "(at_node.square() - rise)",
        "tests/estimators/smc/test_likelihood.py::test_ckls_contains_cir",
    ),
    (
        "estimators/smc/sweep.py",
        ".to(weights).mul_(weights)",
        ".to(weights)",
        "tests/estimators/smc/test_particle_filter.py::test_it_matches_the_kalman_filter",
    ),
    (
        "estimators/simulated/binomial.py",
        "< needs.repeat(counts)",
        "<= needs.repeat(counts)",
        "tests/estimators/test_simulated.py::test_simulations_after_the_last_match_do_not_count",
    ),
    (
        "estimators/simulated/mean.py",
        "centred.T @ centred + between",
        "centred.T @ centred",
        "tests/estimators/test_simulated.py::test_a_running_mean_has_the_dense_variance",
    ),
    (
        "estimators/imh/metropolis.py",
        "weight + extra > current",
        "weight + 2 * extra > current",
        "tests/estimators/imh/test_samplers.py::test_the_scan_has_the_targets_law",
    ),
    (
        "estimators/glmm/gaussian.py",
        "at_start - mean.square().sum(1) / 2",
        "at_start",
        "tests/estimators/glmm/test_mixed_model.py::test_a_variance_with_two_modes",
    ),
    (
        "estimators/glmm/quadrature.py",
        "+ x**2 / 2",
        "+ x**2 / 2.1",
        "tests/estimators/glmm/test_fit.py::test_counts_against_a_fine_grid",
    ),
]

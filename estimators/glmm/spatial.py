"""A basis for spatial random effects."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from scipy.sparse.linalg import LinearOperator, eigsh
from torch import Tensor

from estimators._checks import Numbers, read_table, whole_number


def moran_basis(adjacency: Any, rank: int, fixed: Numbers | None = None) -> Tensor:
    """The `n x rank` smoothest spatial patterns that the fixed effects do not explain.

    They are the leading eigenvectors of (I − P) A (I − P), where P projects on the fixed effects.
    Lanczos's method needs only products with it, so no dense n x n matrix is formed.

    Args:
        adjacency: A, a SciPy sparse `n x n` matrix, or one triangle of it.
        rank: How many patterns.
        fixed: `n x p` covariates, apart from the intercept, which is always included.

    Example:
        >>> line = scipy.sparse.eye_array(50, k=1)
        >>> moran_basis(line, 3).shape
        torch.Size([50, 3])
    """
    matrix = scipy.sparse.csr_array(adjacency, dtype=np.float64)
    n = matrix.shape[0]
    if matrix.shape != (n, n) or not (matrix.data >= 0).all() or matrix.diagonal().any():
        raise ValueError("adjacency must be square and not negative, with zeros on its diagonal")
    matrix = matrix.maximum(matrix.T)
    covariates = np.ones((n, 1))
    if fixed is not None:
        given = read_table("fixed", fixed, prefix="x")[0].cpu().numpy()
        if len(given) != n:
            raise ValueError(f"fixed has {len(given)} rows, but there are {n} places")
        covariates = np.column_stack([covariates, given])
    span = scipy.linalg.orth(covariates)
    if whole_number("rank", rank, 1) >= n - span.shape[1]:
        raise ValueError(f"rank must be below {n - span.shape[1]} for {n} places, not {rank}")

    def project(v: np.ndarray) -> np.ndarray:
        return v - span @ (span.T @ v)

    operator = LinearOperator((n, n), lambda v: project(matrix @ project(v)), dtype=np.float64)
    values, vectors = eigsh(operator, rank, which="LA", v0=np.random.default_rng(0).normal(size=n))
    if values.min() < 1e-9:
        raise ValueError(f"only {(values >= 1e-9).sum()} patterns are smooth; lower the rank")
    vectors = vectors[:, ::-1]
    return torch.from_numpy(vectors * np.sign(vectors[np.abs(vectors).argmax(0), np.arange(rank)]))

"""Predict the dual's multipliers λ from a sampler's earlier solves, to start its next ones."""

import numpy as np

from jaxel._checks import Floats

_KEPT = 1024
_POINTS_A_TERM = 4


class Trend:
    """A regression of λ on the targets: linear at first, and quadratic given enough solutions."""

    def __init__(self) -> None:
        self._points: Floats | None = None
        self._multipliers = self._coefficients = np.zeros((0, 0))

    def add(self, points: Floats, heights: Floats, multipliers: Floats) -> None:
        """Add these solutions and refit.

        The 20% of them with the lowest likelihood are left out: λ grows without bound toward an
        edge of the attainable set, and such points would distort the fit.
        """
        solved = np.flatnonzero(np.isfinite(heights))
        best = solved[np.argsort(-heights[solved])[: len(solved) * 4 // 5]]
        points, multipliers = points[:, best], multipliers[:, best]
        if self._points is not None:
            points = np.hstack([points, self._points])[:, :_KEPT]
            multipliers = np.hstack([multipliers, self._multipliers])[:, :_KEPT]
        if points.shape[1]:
            self._points, self._multipliers = points, multipliers
            terms = self._terms(points)
            ridge = 1e-9 * points.shape[1] * np.eye(len(terms))
            self._coefficients = np.linalg.solve(terms @ terms.T + ridge, terms @ multipliers.T)

    def at(self, points: Floats, unknowns: int) -> Floats:
        if self._points is None:
            return np.zeros((unknowns, points.shape[1]))
        return self._coefficients.T @ self._terms(points)

    def _terms(self, points: Floats) -> Floats:
        known = np.asarray(self._points)
        centre, spread = known.mean(axis=1, keepdims=True), known.std(axis=1, keepdims=True)
        linear = np.vstack(
            [np.ones(points.shape[1]), ((points - centre) / (spread + 1e-300)).clip(-6, 6)]
        )
        first, second = np.triu_indices(len(linear))
        enough = known.shape[1] >= _POINTS_A_TERM * len(first)
        return linear[first] * linear[second] if enough else linear

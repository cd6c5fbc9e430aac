"""How much of the posterior precision each prior scale supplies, direction by direction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stanmort._engine.geometry.curvature import Factor, LogDensity, gradient_fall
from stanmort._engine.problem import Layout
from stanmort._types import Array

_NUDGE = 1e-3  # in a log scale


@dataclass(frozen=True)
class _ScaledPrior:
    """The part of the prior's gradient and curvature that varies as 1 / scale^2."""

    gradient: Array  # over all latent parameters
    support: Array
    curvature: Array  # over the support

    def share(self, columns: Array) -> Array:
        rows = columns[self.support]
        used = rows.any(axis=1)  # a group's columns are zero outside it
        return np.asarray(rows[used].T @ self.curvature[np.ix_(used, used)] @ rows[used])


def _scaled_priors(prior: LogDensity, point: Array, layout: Layout, steps: Array) -> list[_ScaledPrior]:
    """One for each scale. Scales of separate parameters are probed together, so their number costs little."""
    found = [_ScaledPrior(np.zeros(len(layout.latent)), np.empty(0, int), np.empty((0, 0)))] * len(
        layout.scales
    )
    # Look for a support off the point, where a gradient may vanish by symmetry.
    probe = point + 1e3 * steps * np.cos(np.arange(point.size))
    batches: list[dict[int, Array]] = []
    for k, scale in enumerate(layout.scales[: len(layout.scales) - layout.n_shapes]):
        marked = np.abs(_scaled_part(prior, scale)(probe)[1] * steps)[layout.latent] > 1e-13
        apart = (batch for batch in batches if not any(marked[other].any() for other in batch.values()))
        if (batch := next(apart, None)) is None:
            batches.append(batch := {})
        batch[k] = np.flatnonzero(marked)
    for batch in batches:
        scaled = _scaled_part(prior, layout.scales[list(batch)])
        gradient = scaled(point)[1]
        falls = np.empty((max(map(len, batch.values())), len(layout.latent)))
        for j in range(len(falls)):
            at = layout.latent[[support[j] for support in batch.values() if j < len(support)]]
            # The prior is Gaussian here, so long steps lose nothing and keep rounding error down.
            falls[j] = gradient_fall(scaled, point, gradient, at, 100 * steps[at])[layout.latent]
        for k, support in batch.items():
            curvature = falls[: len(support), support] / (100 * steps[layout.latent[support], None])
            own = np.zeros(len(layout.latent))
            own[support] = gradient[layout.latent[support]]
            found[k] = _ScaledPrior(own, support, (curvature + curvature.T) / 2)
    return found


def _scaled_part(prior: LogDensity, scales: Array) -> LogDensity:
    def scaled(free: Array) -> tuple[float, Array]:
        nudge = np.zeros_like(free)
        nudge[scales] = _NUDGE
        (high, above), (low, below) = prior(free + nudge), prior(free - nudge)
        return high + low, (below - above) / (4 * _NUDGE)

    return scaled


def _rotate(columns: Array, priors: list[_ScaledPrior]) -> tuple[Array, Array]:
    """Rotate `columns` so that every scale's share is nearly diagonal; also return those diagonals.

    Each scale in turn claims the directions, among those still free, in which it outweighs the others.
    """
    matrices = {k: prior.share(columns) for k, prior in enumerate(priors) if columns[prior.support].any()}
    total = sum(matrices.values())
    free, claimed = np.eye(columns.shape[1]), []
    for matrix in matrices.values():
        own, vectors = np.linalg.eigh(free.T @ matrix @ free)
        free = free @ vectors
        others = (free * (total @ free)).sum(axis=0) - own
        wins = (own > others) & (own > 1e-3)
        claimed.append(free[:, wins])
        free = free[:, ~wins]
    rotation = np.hstack([*claimed, free])
    shares = np.zeros((columns.shape[1], len(priors)))
    for k, matrix in matrices.items():
        shares[:, k] = (rotation * (matrix @ rotation)).sum(axis=0)
    return columns @ rotation, shares


def _proportions(parts: list[Array]) -> Array:
    # A mixture curves upwards between its spike and its slab. Its scale matters there all the same.
    shares = np.abs(np.vstack(parts))
    return np.asarray(shares / np.maximum(1, shares.sum(axis=1, keepdims=True) * (1 + 1e-9)))


def align_with_scales(
    factor: Factor, prior: LogDensity, point: Array, layout: Layout, steps: Array
) -> tuple[Factor, Array, Array]:
    """The factor rotated to suit the scales, with their shares and pulls (both latent x scales)."""
    priors = _scaled_priors(prior, point, layout, steps)
    shared, shared_shares = _rotate(factor.shared, priors)
    local, local_shares = np.empty_like(factor.local), []
    for group, members in enumerate(factor.group_slices()):
        columns = np.zeros((len(layout.latent), local.shape[1]))
        columns[members] = factor.local[group]
        columns, group_shares = _rotate(columns, priors)
        local[group] = columns[members]
        local_shares.append(group_shares)
    rotated = Factor(shared, local)
    shares = _proportions([shared_shares, *local_shares])
    gradients = np.reshape([each.gradient for each in priors], (len(priors), len(layout.latent)))
    return rotated, shares, rotated.transposed_times(gradients).T


def align_stages(
    blocks: Array, edges: Array, prior: LogDensity, point: Array, layout: Layout, steps: Array
) -> tuple[Array, Array, Array]:
    """The same for a block-diagonal factor, each of whose blocks is rotated alone."""
    priors = _scaled_priors(prior, point, layout, steps)
    parts = [_rotate(columns, priors) for columns in np.split(blocks, edges[1:-1], axis=1)]
    rotated, shares = np.hstack([part[0] for part in parts]), _proportions([part[1] for part in parts])
    return rotated, shares, rotated.T @ np.array([each.gradient for each in priors]).T

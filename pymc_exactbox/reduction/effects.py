"""Back from the variances to the coefficients and effects, which are Gaussian given them."""

from __future__ import annotations

import numpy as np

from pymc_exactbox.model import LOG_2PI
from pymc_exactbox.reduction.eigenbasis import unseen_part
from pymc_exactbox.reduction.reduce import Reduction
from pymc_exactbox.reduction.rows import RowForm

_BATCH_ENTRIES = 2**20
# Rows that differ in size by more than this need pivoting, which LAPACK's QR lacks.
_STIFF = 1e8


def draw_effects(
    reduction: Reduction, log_variances: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    """One draw for each row of `log_variances`, as a (draws, size) array per block of effects."""
    noise = rng.standard_normal((len(log_variances), len(reduction.effect_scale)))
    return _effects_from(reduction, log_variances, noise)


def conditional_means(reduction: Reduction, log_variances: np.ndarray) -> list[np.ndarray]:
    """What `draw_effects` scatters about."""
    none = np.zeros((len(log_variances), len(reduction.effect_scale)))
    return _effects_from(reduction, log_variances, none)


def _effects_from(
    reduction: Reduction, log_variances: np.ndarray, noise: np.ndarray
) -> list[np.ndarray]:
    form, size = reduction.full_form, noise.shape[1]
    per_draw = size + form.n_coupled * (form.border.shape[1] + 1) + sum(b.size for b in form.blocks)
    step = max(1, _BATCH_ENTRIES // max(per_draw, 1))
    for start in range(0, len(noise), step):
        _colour(reduction, log_variances[start : start + step], noise[start : start + step])
    return _by_block(reduction, noise)


def log_density_by_effects(
    reduction: Reduction, log_variances: np.ndarray
) -> tuple[float, list[np.ndarray]]:
    """The marginal log density, as the model's joint density over the conditional of a draw.

    It takes a route through the original arrays, and so checks the reduction.
    The draw is returned too.
    """
    noise = np.random.default_rng(0).standard_normal((1, len(reduction.effect_scale)))
    standard = -0.5 * (noise.size * LOG_2PI + np.sum(noise**2))
    log_stretch = _colour(reduction, log_variances[None], noise)[0]
    effects = [block[0] for block in _by_block(reduction, noise)]
    return reduction.model.log_joint(log_variances, effects) - (standard - log_stretch), effects


def _by_block(reduction: Reduction, effects: np.ndarray) -> list[np.ndarray]:
    ends = np.cumsum([block.size for block in reduction.model.effects], dtype=int)
    return reduction.conditioned.restore(np.split(effects, ends, axis=1)[:-1])


def _colour(reduction: Reduction, log_variances: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Turn standard normals into effects, in place. Returns the log determinant of that map."""
    variances = np.exp(np.column_stack([log_variances, np.zeros(len(noise))]))
    unseen = np.ones(noise.shape[1], dtype=bool)
    unseen[reduction.columns] = False
    coupled, log_stretch = _solve(reduction.full_form, variances, noise[:, reduction.columns])
    noise[:, reduction.columns] = coupled
    if reduction.factor is not None:
        unseen[reduction.factor.columns] = False
        log_stretch += _colour_factor(reduction, variances, coupled, noise)
    prior_sd = np.sqrt(variances[:, reduction.effect_scale[unseen]])
    noise[:, unseen] *= prior_sd
    return log_stretch + np.log(prior_sd).sum(axis=1)


def _colour_factor(
    reduction: Reduction, variances: np.ndarray, coupled: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    factor, between = reduction.factor, reduction.between
    assert factor is not None and between is not None
    others = np.empty_like(coupled)
    others[:, reduction.order] = coupled
    n_thin = between.thin.shape[1]
    misfit = between.thick[:, -1] - others[:, n_thin:] @ between.thick[:, :-1].T
    if n_thin:
        misfit -= (between.thin @ others[:, :n_thin].T).T

    eigenvalues, right = factor.basis.eigenvalues, factor.basis.right
    own, residual = variances[:, [factor.scale]], variances[:, factor.noise_scale]
    share = own / (eigenvalues * own + residual)
    spread = np.sqrt(share) * np.sqrt(residual)
    standard = noise[:, factor.columns]
    n_unseen = len(factor.columns) - len(eigenvalues)
    # With nothing unseen, the noise is as good as its own rotation.
    rotated = (right.T @ standard.T).T if n_unseen else standard
    seen = share * np.sqrt(eigenvalues) * misfit + spread * rotated
    effects = (right @ seen.T).T
    if n_unseen:
        effects += np.sqrt(own) * unseen_part(right, standard)
    noise[:, factor.columns] = effects
    return np.log(spread).sum(axis=1) + 0.5 * n_unseen * np.log(own[:, 0])


def _solve(
    form: RowForm, variances: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the columns of a row form, by a QR factorisation of each block and then the border."""
    n, width = form.n_coupled, form.border.shape[1]
    weights = (variances @ form.variance[:n].T)[:, :, None] ** -0.5
    shared = weights * np.column_stack([form.border, form.response[:n]])
    tops, rest, end = [], [], 0
    for block, rows, columns in form.spans():
        joined = np.concatenate([weights[:, rows] * block, shared[:, rows]], axis=2)
        triangle = _triangles(joined)
        tops.append((triangle[:, : block.shape[1]], columns))
        rest.append(triangle[:, block.shape[1] :, block.shape[1] :])
        end = rows.stop

    drawn, log_stretch = np.empty_like(noise), np.zeros(len(noise))
    border = slice(form.n_columns - width, None)
    if width:
        triangle = _triangles(np.concatenate([*rest, shared[:, end:]], axis=1))
        square = triangle[:, :width, :width]
        drawn[:, border] = _back_substitute(square, triangle[:, :width, -1] + noise[:, border])
        log_stretch -= _log_determinant(square)
    for top, columns in tops:
        size = top.shape[1]
        mean = top[:, :, -1] - np.einsum("sij,sj->si", top[:, :, size:-1], drawn[:, border])
        drawn[:, columns] = _back_substitute(top[:, :, :size], mean + noise[:, columns])
        log_stretch -= _log_determinant(top[:, :, :size])
    return drawn, log_stretch


def _triangles(matrices: np.ndarray) -> np.ndarray:
    """The R of each matrix's QR factorisation."""
    triangles = np.asarray(np.linalg.qr(matrices, mode="r"))
    sizes = np.abs(matrices[:, :, :-1]).max(axis=2)
    stiff = sizes.max(axis=1) > _STIFF * sizes.min(axis=1, where=sizes > 0, initial=np.inf)
    if stiff.any():
        triangles[stiff] = _pivoted_triangles(matrices[stiff])
    return triangles


def _pivoted_triangles(matrices: np.ndarray) -> np.ndarray:
    """Householder reflections with row pivoting, so that heavy rows do not swamp light ones."""
    each, size = np.arange(len(matrices)), min(matrices.shape[1:])
    for j in range(size):
        pivot = j + np.abs(matrices[:, j:, j]).argmax(axis=1)
        matrices[each, j], matrices[each, pivot] = matrices[each, pivot], matrices[each, j]
        rest = matrices[:, j:, j:]
        normal = rest[:, :, :1] / np.where(rest[:, :1, :1] == 0, 1.0, rest[:, :1, :1])
        normal[:, 0] = 1 + np.linalg.norm(normal, axis=1)
        rest -= (
            2
            * normal
            * (normal * rest).sum(axis=1, keepdims=True)
            / (normal**2).sum(1, keepdims=True)
        )
    return np.triu(matrices[:, :size])


def _back_substitute(triangles: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return np.linalg.solve(triangles, targets[:, :, None])[:, :, 0]


def _log_determinant(triangles: np.ndarray) -> np.ndarray:
    return np.log(np.abs(np.einsum("sii->si", triangles))).sum(axis=1)

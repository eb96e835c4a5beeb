"""Back from the variances to the coefficients and effects, which are Gaussian given them."""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property

import numpy as np

from pymc_exactbox.model import LOG_2PI
from pymc_exactbox.reduction.chain_effects import ChainSampler
from pymc_exactbox.reduction.eigenbasis import unseen_part
from pymc_exactbox.reduction.reduce import Reduction
from pymc_exactbox.reduction.solvers import Householder, RowClasses, solver_for

_CACHED_ENTRIES = 2**15


class EffectsSampler:
    """Draws of the effects, prepared once for `log_variances` and then taken a batch at a time.

    Effects of the blocks `unwanted` may be left undrawn, as zeros.
    """

    def __init__(
        self, reduction: Reduction, log_variances: np.ndarray, unwanted: Collection[int] = ()
    ) -> None:
        self._reduction, form, factor = reduction, reduction.full_form, reduction.factor
        self._safe = Householder(form)
        self._classes = RowClasses(form.variance, interpolate=not form.blocks)
        self._solver = solver_for(self._safe, self._classes, _variances(log_variances))
        self._factor, self._skipped = factor, set()
        if factor is not None:
            own = {i for i, x in enumerate(reduction.model.effects) if x.scale == factor.scale}
            # Columns that were combined pass a part of their effects to the flat coefficients.
            change = reduction.conditioned.changes.get(factor.scale)
            if own <= set(unwanted) and (change is None or change.matrix is None):
                self._factor, self._skipped = None, own
        sizes = [block.size for block in reduction.model.effects]
        is_drawn = np.repeat([i not in self._skipped for i in range(len(sizes))], sizes) > 0
        self._place = np.cumsum(is_drawn) - 1
        self._size = int(is_drawn.sum())
        is_drawn[reduction.columns] = False
        if factor is not None:
            is_drawn[factor.columns] = False
        self._unseen = np.flatnonzero(is_drawn)
        n_own = len(self._factor.columns) if self._factor else 0
        self._n_normals = self._solver.n_normals + n_own + len(self._unseen)

    @property
    def entries(self) -> int:
        """The most numbers that an array holds for each draw."""
        return max(self._size, self._n_normals, len(self._classes.variance))

    def draw(
        self, log_variances: np.ndarray, rng: np.random.Generator | None
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """A (draws, size) array for each block: their conditional means if there is no `rng`.

        Also each draw's weighted sum of squares, which is for `log_density`.
        """
        shape, variances = (self._n_normals, len(log_variances)), _variances(log_variances)
        normals = np.zeros(shape) if rng is None else rng.standard_normal(shape)
        first, rest = np.split(normals, [self._solver.n_normals])
        coupled, squares = self._solver.solve(variances, first)
        return self._complete(variances, coupled, rest), squares + np.einsum("js,js->s", rest, rest)

    def log_density(self, log_variances: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """Of the response and the effects that were drawn, less a linear function of x."""
        variance, (lines, counts) = self._classes.variance, self._class_sums
        with np.errstate(all="ignore"):
            rows = _variances(log_variances).T @ variance.T
            total = squares + np.reciprocal(rows) @ lines
            return -0.5 * (total + np.log(rows) @ counts if self._skipped else total)

    @cached_property
    def _class_sums(self) -> tuple[np.ndarray, np.ndarray]:
        form, classes = self._reduction.full_form, self._classes
        lines = form.response**2 / classes.unit
        lines[: form.n_coupled] = 0.0
        return classes.members @ lines, classes.members @ form.count

    def through_a_draw(self, log_variances: np.ndarray) -> tuple[list[np.ndarray], float]:
        """A fixed draw by the safe route, and its conditional log density."""
        reduction, safe, variances = self._reduction, self._safe, _variances(log_variances[None])
        normals = np.random.default_rng(0).standard_normal((self._size, 1))
        first, rest = np.split(normals, [safe.n_normals])
        triangles = safe.factorise(variances)
        effects = self._complete(variances, safe.substitute(triangles, first.T).T, rest)
        log_spread = np.log(variances[reduction.effect_scale[self._unseen]]).sum()
        if factor := self._factor:
            own, residual = variances[factor.scale], variances[factor.noise_scale, 0]
            log_spread += len(factor.columns) * np.log(own[0]) + np.log(residual).sum()
            log_spread -= np.log(factor.basis.eigenvalues * own + residual).sum()
        standard = normals.size * LOG_2PI + np.sum(normals**2)
        density = safe.log_determinant(triangles) - 0.5 * (standard + log_spread)
        return [block[0] for block in effects], float(density)

    def _complete(
        self, variances: np.ndarray, coupled: np.ndarray, normals: np.ndarray
    ) -> list[np.ndarray]:
        """All the effects, given the row form's columns."""
        reduction, place, count = self._reduction, self._place, coupled.shape[1]
        effects = np.empty((self._size, count))
        effects[place[reduction.columns]] = coupled
        unseen, own = np.split(normals, [len(self._unseen)])
        prior_sd = np.sqrt(variances)[reduction.effect_scale[self._unseen]]
        effects[place[self._unseen]] = prior_sd * unseen
        if self._factor is not None:
            effects[place[self._factor.columns]] = self._draw_factor(variances, coupled, own)
        blocks, start = [], 0
        for i, block in enumerate(reduction.model.effects):
            if i in self._skipped:
                blocks.append(np.broadcast_to(0.0, (count, block.size)))
            else:
                blocks.append(effects[start : start + block.size].T)
                start += block.size
        return reduction.conditioned.restore(blocks)

    def _draw_factor(
        self, variances: np.ndarray, coupled: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        factor, between = self._factor, self._reduction.between
        assert factor is not None and between is not None
        others = np.full((len(coupled) + 1, coupled.shape[1]), -1.0)
        others[self._reduction.order] = coupled
        n_thin = between.thin.shape[1]
        seen = between.thick @ others[n_thin:]
        if n_thin:
            seen += between.thin @ others[:n_thin]

        basis, own = factor.basis, variances[factor.scale]
        has_unseen = len(factor.columns) > len(basis.eigenvalues)
        # With nothing unseen, the noise is as good as its own rotation.
        rotated = basis.right.T @ normals if has_unseen else normals
        step = max(1, _CACHED_ENTRIES // len(own))
        for start in range(0, len(seen), step):
            rows = slice(start, start + step)
            eigenvalues, residual = (
                basis.eigenvalues[rows, None],
                variances[factor.noise_scale[rows]],
            )
            root = np.sqrt(own / (eigenvalues * own + residual))
            seen[rows] *= root * -np.sqrt(eigenvalues)
            seen[rows] += np.sqrt(residual) * rotated[rows]
            seen[rows] *= root
        effects = basis.right @ seen
        if has_unseen:
            effects += np.sqrt(own) * unseen_part(basis.right, normals.T).T
        return effects


def sampler_for(
    reduction: Reduction, log_variances: np.ndarray, unwanted: Collection[int] = ()
) -> EffectsSampler | ChainSampler:
    if reduction.series is not None:
        return ChainSampler(reduction)
    return EffectsSampler(reduction, log_variances, unwanted)


def draw_effects(
    reduction: Reduction, log_variances: np.ndarray, rng: np.random.Generator | None
) -> list[np.ndarray]:
    """One draw for each row of `log_variances`, as a (draws, size) array per block of effects.

    With no `rng`, their conditional means.
    """
    return sampler_for(reduction, log_variances).draw(log_variances, rng)[0]


def log_density_by_effects(
    reduction: Reduction, log_variances: np.ndarray
) -> tuple[float, list[np.ndarray]]:
    """The marginal log density, as the model's joint density over the conditional of a draw.

    It takes a route through the original arrays, and so checks the reduction.
    The draw is returned too.
    """
    effects, density = sampler_for(reduction, log_variances[None]).through_a_draw(log_variances)
    return reduction.model.log_joint(log_variances, effects) - density, effects


def _variances(log_variances: np.ndarray) -> np.ndarray:
    """A column for each draw. It ends with the one that `KNOWN` indexes."""
    return np.exp(np.vstack([log_variances.T, np.zeros(len(log_variances))]))

"""The columns of a table of evaluations, one row for each point. Symbols are docs/proofs.md's."""

from pymc_exactbox.runtime.jit import inner

# Where an evaluation is not trusted, its allowances are infinite and Q is only a lower bound.
# Q_ERROR covers each entry of q and R too, and twice it each of S. TRACE_ERROR covers g and T.
# XI is how far the reduction can have moved the weighted residual.
G, Q, G_ERROR, Q_ERROR, TRACE_ERROR, XI, MOMENTS = range(7)


@inner
def offsets(d: int) -> tuple[int, int, int, int, int]:
    """Where g[k], q[k], T[k, m], R[k, m] and S[j, k, m] begin, each stored row by row."""
    return MOMENTS, MOMENTS + d, MOMENTS + 2 * d, MOMENTS + d * (2 + d), MOMENTS + d * (2 + 2 * d)


def width(d: int, order: int) -> int:
    """Order 0 has no moments."""
    return MOMENTS + (d * (2 + d * (2 + d)) if order else 0)

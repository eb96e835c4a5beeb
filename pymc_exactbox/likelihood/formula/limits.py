"""How large a formula may be. Each limit is checked before the work that it bounds."""

LIMITS = {
    "characters": 100_000,
    "parentheses inside one another": 50,
    "operations inside one another": 150,
    "terms": 5_000,
    "pairs of terms in one product": 250_000,
    "random terms": 250,
    "columns": 10_000,
    "columns, intervals or values from one function": 1_000,
    "degrees in a polynomial or spline": 50,
}


def require(count: float, what: str) -> None:
    if count > LIMITS[what]:
        raise ValueError(f"the formula is too large: the limit is {LIMITS[what]:,} {what}")

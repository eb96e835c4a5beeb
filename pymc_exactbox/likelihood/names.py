"""Named estimates that also answer to R's spelling of their names."""

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from pymc_exactbox.likelihood.messages import suggestion


def _key(name: str) -> str:
    # R counts the columns of a basis from one.
    name = re.sub(r"(\b(?:poly|bs|ns)\([^[]*)\[(\d+)\]", lambda m: f"{m[1]}{int(m[2]) + 1}", name)
    return (
        re.sub(r"[][()`\s]", "", name)
        .replace("**", "^")
        .replace('"', "'")
        .replace("TRUE", "True")
        .replace("FALSE", "False")
    )


def resolve_name(name: str, known: Iterable[str]) -> str:
    """The known name that this one spells: "(Intercept)" for "Intercept", "gB" for "g[B]"."""
    known = list(known)
    matches = [name] if name in known else [k for k in known if _key(k) == _key(str(name))]
    matches = matches or [k for k in known if _key(k) == _key(str(name).replace("TRUE", ""))]
    if len(matches) != 1:
        raise KeyError(f"there is no {name!r}. {suggestion(name, known, 'names')}")
    return matches[0]


class Estimates(pd.Series):
    """A Series in which ``["(Intercept)"]`` finds "Intercept"."""

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(resolve_name(key, self.index) if isinstance(key, str) else key)


class ByName(dict[str, pd.Series]):
    """The same for a dict."""

    def __missing__(self, key: str) -> pd.Series:
        return self[resolve_name(key, self)]

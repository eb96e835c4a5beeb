"""Describes the public API, for the snapshot in `certificate/released_api.json`.

To record a release, run this file with that release on the path, and keep its output. The
entries of earlier releases stay as they are.
"""

import inspect
import json

import pandas as pd
import pymc_models

import pymc_exactbox as xb

# Users make these. The other classes are only returned, so their constructors may change.
CONSTRUCTED = ("BoxGibbs", "Interval", "LineForm", "WaldTest")


def specimens():
    """An object of each public type, by the type's name."""
    group, x, y = pymc_models.grouped_data()
    fit = xb.fit("y ~ x + (1 | g)", pd.DataFrame({"y": y, "x": x, "g": group}))
    lines = xb.LineForm([1, 0], [1, 1], [3, 9], [8, 7])
    with pymc_models.intercepts():
        certificate, step = xb.certify(rtol=0.1, progressbar=False), xb.BoxGibbs()
        audit = xb.audit(xb.sample(100, random_seed=1, progressbar=False), certificate)
    objects = [fit, fit.wald("x"), lines, xb.subdivide(lines, maxit=2), step, audit]
    objects += [certificate, certificate.region(), certificate.log_evidence]
    return {type(one).__name__: one for one in objects}


def is_ours(cls):
    return cls.__module__.startswith("pymc_exactbox.")


def members(cls):
    """Public names that the class has from this package, and not from PyMC or Python."""
    names = {name for base in filter(is_ours, cls.__mro__) for name in vars(base)}
    return sorted(name for name in names if not name.startswith("_"))


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [p for p in found if p.name != "self" and not p.name.startswith("_")]


def arguments(function):
    """The signature as text, without annotations."""
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters(function)]))


def describe():
    """For each name, its arguments or "attribute"."""
    found = {"__version__": "attribute", "fit.from_arrays": arguments(xb.fit.from_arrays)}
    for name in xb.__all__:
        value = getattr(xb, name)
        found[name] = "attribute" if inspect.isclass(value) else arguments(value)
    for name, one in specimens().items():
        cls = type(one)
        found[name] = arguments(constructor(cls)) if name in CONSTRUCTED else "attribute"
        held = [key for key in getattr(one, "__dict__", ()) if not key.startswith("_")]
        for member in members(cls) + held:
            value = getattr(one, member)
            found[f"{name}.{member}"] = (
                arguments(value) if inspect.isroutine(value) else "attribute"
            )
    return dict(sorted(found.items()))


def constructor(cls):
    """Given the class, `inspect` may describe a `__new__` that only passes the arguments on."""
    return cls.__init__ if inspect.isfunction(cls.__init__) else cls


if __name__ == "__main__":
    print(json.dumps(describe(), indent=1))

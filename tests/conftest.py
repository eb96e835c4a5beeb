import os

import matplotlib
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("EXACTBOX_EXAMPLES", "30")),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

_WITHOUT_PYMC = {"bounds", "certificate", "likelihood", "lines", "model", "reduction", "runtime"}


def pytest_collection_modifyitems(config, items):
    """CI's two jobs take turns at the tests of the parts that never import PyMC."""
    if (half := os.environ.get("EXACTBOX_HALF")) is None:
        return
    shared = [item for item in items if item.path.parent.name in _WITHOUT_PYMC]
    others = {item.nodeid: item for item in shared[{"1": 1, "2": 0}[half] :: 2]}
    config.hook.pytest_deselected(items=list(others.values()))
    items[:] = [item for item in items if item.nodeid not in others]

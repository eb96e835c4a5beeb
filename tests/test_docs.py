import re
from pathlib import Path

import pymc as pm
import pytest

ROOT = Path(__file__).parents[1]


def test_the_guide_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sample = pm.sample
    brief = {"draws": 50, "tune": 50, "cores": 1, "compute_convergence_checks": False}
    monkeypatch.setattr(pm, "sample", lambda **options: sample(**brief, **options))
    text, names = (ROOT / "docs" / "guide.md").read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, names)
    assert names["cert"].converged
    assert len(names["published"].history) == 10


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *ROOT.glob("docs/*.md")], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([\w./-]+\.\w+)[#)]", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target

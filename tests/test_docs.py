import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_exactbox as xb

ROOT = Path(__file__).parents[1]


def run_page(name):
    text, names = (ROOT / name).read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, names)
    return names


def test_the_guide_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sample = pm.sample
    brief = {"draws": 50, "tune": 50, "cores": 1, "compute_convergence_checks": False}
    monkeypatch.setattr(pm, "sample", lambda **options: sample(**brief, **options))
    assert run_page("docs/guide.md")["cert"].converged


def test_the_page_on_the_paper_runs():
    names = run_page("docs/paper.md")
    plt.close("all")
    assert len(names["published"].history) == 10
    assert all(certificate.converged for certificate in names["certs"])


def test_the_readme_prints_what_it_shows(monkeypatch, capsys):
    """Draws in the light mode stand in for NUTS, which the quickstart runs in CI."""
    noise = xr.DataArray(np.random.default_rng(0).normal(size=(4, 100)), dims=("chain", "draw"))
    stuck = xr.Dataset({"tau": 0.01 * np.exp(0.3 * noise), "sigma": 1.26 + 0.06 * noise})
    monkeypatch.setattr(pm, "sample", lambda **options: stuck)
    run_page("README.md")
    shown = re.search(r"FAILED: .*?holds", (ROOT / "README.md").read_text(encoding="utf-8"))[0]
    assert shown in capsys.readouterr().out


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^   (\w+)$", text, re.MULTILINE)) == sorted(xb.__all__)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *ROOT.glob("docs/**/*.md")], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([\w./-]+\.\w+)[#)]", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target

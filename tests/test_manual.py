"""Runs what users read: the README, the docs, the examples and the notebooks."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import l1jax

pytestmark = pytest.mark.manual

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("docs/tutorials/*.md")),
]
SUBMODULES = ("fidelities", "learned", "operators", "penalties", "plot", "solvers", "trials")


def run(*command, cwd, **environment):
    """Run a command with a user's settings, not the tests' quick compilation."""
    environment = (
        os.environ
        | {"XLA_FLAGS": "", "PYTHONPATH": str(ROOT), "XDG_CACHE_HOME": str(cwd)}
        | environment
    )
    result = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "ConvergenceWarning" not in result.stderr, result.stderr
    return result.stdout


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M))


@pytest.mark.parametrize("page", [p for p in PAGES if code_of(p)], ids=lambda p: p.name)
def test_a_pages_code_runs(page, tmp_path):
    run(sys.executable, "-c", code_of(page), cwd=tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_a_pages_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text()):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda p: p.name)
def test_an_example_runs_at_a_small_size(script, tmp_path):
    assert run(sys.executable, script, "--quick", cwd=tmp_path)


def test_the_photograph_is_recovered(tmp_path):
    output = run(sys.executable, ROOT / "examples/recover_photo.py", cwd=tmp_path)
    wavelets, variation = map(float, re.findall(r"PSNR ([\d.]+) dB", output))
    assert 26.5 < wavelets < 28
    assert variation > 32.5
    assert (tmp_path / "photo.png").stat().st_size > 10_000


@pytest.mark.parametrize("notebook", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_a_notebook_runs_and_keeps_its_figures(notebook, tmp_path):
    assert "image/png" in notebook.read_text()
    assert notebook.stat().st_size < 500_000
    execute = "import sys, nbclient, nbformat; nbclient.execute(nbformat.read(sys.argv[1], 4))"
    run(sys.executable, "-c", execute, notebook, cwd=tmp_path)
    assert list(tmp_path.glob("l1jax/*/*-cache"))


def test_the_site_builds_strictly_with_every_name_and_needs_no_network(tmp_path):
    site = tmp_path / "site"
    run(sys.executable, "-m", "sphinx", "-W", ROOT / "docs", site, cwd=tmp_path)
    pages = "".join(page.read_text() for page in site.rglob("*.html"))
    for module in (l1jax, *(getattr(l1jax, name) for name in SUBMODULES)):
        for name in set(module.__all__) - set(SUBMODULES):
            assert f'id="{module.__name__}.{name}"' in pages
    assert len(list(site.glob("notebooks/*.html"))) == len(list(ROOT.glob("notebooks/*.ipynb")))
    (renderer,) = set(re.findall(r'src="(_static/mathjax/[^"?]*)', pages))
    assert (site / renderer).exists()
    assert not re.findall(r"""<(?:script|link|img)[^>]*(?:src|href)=["'](?:https?:)?//""", pages)


BARE = """
import l1jax
assert "site-packages" in l1jax.__file__
assert l1jax.solve(l1jax.BasisPursuit([[1, 2]], [2])).converged
for extra, call in (
    ("wavelets", lambda: l1jax.operators.Wavelet(8)),
    ("plot", lambda: l1jax.plot.recovery([1], [1])),
):
    try:
        call()
    except ImportError as error:
        print(f"l1jax[{extra}]" in str(error))
"""


def test_a_wheel_and_a_git_url_install_and_solve_with_no_extras(tmp_path):
    python, clean = tmp_path / "env/bin/python", {"cwd": tmp_path, "PYTHONPATH": ""}
    run(sys.executable, "-m", "venv", "env", **clean)
    run(python, "-m", "pip", "wheel", "--no-deps", ROOT, **clean)
    for source in (*tmp_path.glob("l1jax-*.whl"), f"git+{ROOT.as_uri()}"):
        run(python, "-m", "pip", "install", "--no-compile", source, **clean)
        assert run(python, "-c", BARE, **clean).split() == ["True", "True"]
        run(python, "-m", "pip", "uninstall", "--yes", "l1jax", **clean)

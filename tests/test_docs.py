"""Every snippet of the manual runs, every link resolves, and every public name is documented."""

import doctest
import re
from pathlib import Path

import jax
import pytest

import jaxcd

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PUBLIC = {
    f"{prefix}{name}": getattr(module, name)
    for prefix, module in [("", jaxcd), ("stochastic.", jaxcd.stochastic), ("plot.", jaxcd.plot)]
    for name in module.__all__
}


@pytest.fixture
def fresh_session(tmp_path, monkeypatch):
    """JAX's own defaults, which a page may change."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    jax.config.update("jax_enable_x64", False)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if SNIPPET.search(page.read_text())], ids=lambda page: page.name
)
def test_snippets_run(page, fresh_session):
    namespace = {"__name__": __name__}
    for snippet in SNIPPET.findall(page.read_text()):
        exec(compile(snippet, str(page), "exec"), namespace)


def test_docstring_examples_run(fresh_session):
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    for name, value in PUBLIC.items():
        runner.run(parser.get_doctest(value.__doc__ or "", {}, name, None, None))
    assert runner.tries > 0 and runner.failures == 0


def test_links_resolve():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", SNIPPET.sub("", page.read_text())):
            assert (page.parent / target).exists(), (page.name, target)


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text()
    for name, value in PUBLIC.items():
        assert value.__doc__, name
        assert re.search(rf"`{re.escape(name)}\b", reference), name

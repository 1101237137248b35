"""The pages of the site that are made from other files: README, changelog, docstrings, examples."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent


def public_names(module: str, prefix: str) -> list[str]:
    listed = re.search(r"__all__ = \[(.*?)\]", (ROOT / "jaxcd" / module).read_text(), re.DOTALL)
    return [prefix + name for name in re.findall(r'"(\w+)"', listed[1])]


def on_files(files: Files, config: Any) -> Files:
    names = public_names("__init__.py", "jaxcd.")
    for module in ("stochastic", "plot"):
        names.remove(f"jaxcd.{module}")
        names += public_names(f"{module}.py", f"jaxcd.{module}.")
    pages = {"reference.md": "# Docstrings\n\n" + "\n\n".join(f"::: {name}" for name in names)}
    for page, source in ("index.md", "README.md"), ("changelog.md", "CHANGELOG.md"):
        text = (ROOT / source).read_text(encoding="utf-8")
        pages[page] = text.replace("](docs/", "](").replace("](CHANGELOG", "](changelog")
    for script in ROOT.glob("examples/*.py"):
        source = script.read_text(encoding="utf-8")
        pages[f"examples/{script.stem}.md"] = f"# {script.name}\n\n```python\n{source}```\n"
    for page, text in pages.items():
        files.append(File.generated(config, page, content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](examples/\1.md)", markdown)

"""The pages link to files outside this folder, as a repository shows them. This makes those into pages."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parent.parent


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {"contributing.md": (ROOT / "CONTRIBUTING.md").read_text("utf-8").replace("](docs/", "](")}
    for path in sorted([*ROOT.glob("examples/*.py"), *ROOT.glob("gridseek/examples/[!_]*.py")]):
        pages[f"examples/{path.stem}.md"] = f"# `{path.name}`\n\n```python\n{path.read_text('utf-8')}```\n"
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    markdown = markdown.replace("](../CONTRIBUTING.md", "](contributing.md").replace(
        "](../README.md", "](index.md"
    )
    return re.sub(r"\]\(\.\./(?:gridseek/)?(examples/\w+)\.py\)", r"](\1.md)", markdown)

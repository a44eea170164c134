"""For MkDocs: the README and the changelog are pages, and linked files come along."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
PAGES = {"README.md": "index.md", "CHANGELOG.md": "changelog.md"}
OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)\)")  # a link from docs/ into the rest of the checkout


def on_files(files, config):
    for source, page in PAGES.items():
        text = re.sub(r"\]\((?!https?:|#)", "](../", (ROOT / source).read_text("utf-8"))
        text = text.replace("](../docs/", "](").replace("](../CHANGELOG.md", "](changelog.md")
        files.append(File.generated(config, page, content=text))
    pages = files.documentation_pages()
    for name in {name for page in pages for name in OUTSIDE.findall(page.content_string)}:
        files.append(File.generated(config, f"{name}.txt", abs_src_path=str(ROOT / name)))
    return files


def on_page_markdown(markdown, **_):
    return OUTSIDE.sub(r"](\1.txt)", markdown)

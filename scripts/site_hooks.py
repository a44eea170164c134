"""For MkDocs: the README is the first page, and the other files that pages link to come along."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)\)")  # a link from docs/ into the rest of the checkout


def on_files(files, config):
    readme = re.sub(r"\]\((?!https?:|#)", "](../", (ROOT / "README.md").read_text("utf-8"))
    files.append(File.generated(config, "index.md", content=readme.replace("](../docs/", "](")))
    pages = files.documentation_pages()
    for name in {name for page in pages for name in OUTSIDE.findall(page.content_string)}:
        files.append(File.generated(config, f"{name}.txt", abs_src_path=str(ROOT / name)))
    return files


def on_page_markdown(markdown, **_):
    return OUTSIDE.sub(r"](\1.txt)", markdown)

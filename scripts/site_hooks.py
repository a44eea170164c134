"""Hooks for MkDocs, which let the manual's pages stay plain Markdown that reads well in a checkout.

The README and the changelog become pages, linked source files come along, and equations become
MathML, so that the site needs no script from the network.
"""

import html
import os
import re
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
PAGES = {"README.md": "index.md", "CHANGELOG.md": "changelog.md"}
LINK = re.compile(r"(?<=\]\()(?!https?:)([^)#]+)")
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)

# Or the reference would show these properties as methods.
griffe.stdlib_decorators["spf.base.lazy.cached_property"] = {"cached", "property"}


def source_of(page):
    """The file in the checkout that a page of the site is made from."""
    outside = {name: ROOT / source for source, name in PAGES.items()}
    return outside.get(page.src_uri, ROOT / "docs" / page.src_uri)


def place_of(link, page):
    """Where the file that a page links to lies in the site."""
    path = (source_of(page).parent / link).resolve().relative_to(ROOT).as_posix()
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return PAGES.get(path, f"{path}.txt")


def on_files(files, config):
    for source, name in PAGES.items():
        files.append(File.generated(config, name, abs_src_path=str(ROOT / source)))
    pages = files.documentation_pages()
    places = {place_of(link, page) for page in pages for link in LINK.findall(page.content_string)}
    for place in places - files.src_uris.keys():
        source = ROOT / place.removesuffix(".txt")
        files.append(File.generated(config, place, abs_src_path=str(source)))
    return files


def on_page_markdown(markdown, page, **_):
    folder = os.path.dirname(page.file.src_uri) or "."
    return LINK.sub(lambda link: os.path.relpath(place_of(link[0], page.file), folder), markdown)


def on_page_content(content, **_):
    def as_mathml(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return EQUATION.sub(as_mathml, content)

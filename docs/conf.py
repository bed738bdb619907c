"""The manual as a site: `sphinx-build -W docs build/site`.

The front page is the README, and the navigation is its table of pages. The API reference follows
`xdarn.__all__`; its sources are written to `docs/api/` at each build.
"""

import inspect
import re
import shutil
from pathlib import Path

import xdarn

DOCS = Path(__file__).parent
README = DOCS.parent / "README.md"

project = "xdarn"
release = xdarn.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
default_role = "literal"
highlight_language = "text"
smartquotes = False  # it would turn --flag into a dash
myst_heading_anchors = 4
myst_enable_extensions = ["dollarmath"]

autosummary_generate = False
autodoc_member_order = "groupwise"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autodoc_type_aliases = {"ArrayLike": "ArrayLike"}  # or it is spelt out in numpy's private names
napoleon_google_docstring = False
napoleon_use_ivar = True
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"xdarn {release}"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_show_copyright = False
html_show_sourcelink = False


def front_page(app, docname, source):
    """Put the README in the place of index.md, with the pages of its table as the navigation."""
    if docname != "index":
        return
    app.env.note_dependency(README)
    text = README.read_text("utf-8")
    menu = ""
    for part, links in re.findall(r"^\| ([\w ]+) \| (\[.*) \|$", text, re.MULTILINE):
        pages = re.findall(r"\[([^]]+)\]\(docs/([\w-]+)\.md\)", links)
        entries = [f"{title[0].upper()}{title[1:]} <{page}>" for title, page in pages]
        if part == "Reference":
            entries += [f"api/{module}" for module in modules()]
        menu += toctree(part, entries)
    source[0] = re.sub(r"\]\((?!\w+:|#)", "](../", text).replace("](../docs/", "](") + menu


def toctree(caption, pages):
    return "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```", ""])


def modules():
    """The package and its public modules, by name."""
    values = [xdarn, *(getattr(xdarn, name) for name in xdarn.__all__)]
    return {value.__name__: value for value in values if inspect.ismodule(value)}


def write_api(app):
    """Write a page for each public module, and one for each of its classes and functions."""
    shutil.rmtree(DOCS / "api", ignore_errors=True)
    (DOCS / "api").mkdir()
    for path, module in modules().items():
        lines = [f".. automodule:: {path}", ""]
        for heading, belongs, directive in (
            ("Classes", inspect.isclass, "autoclass"),
            ("Functions", inspect.isfunction, "autofunction"),
        ):
            names = [name for name in sorted(module.__all__, key=str.lower) if belongs(getattr(module, name))]
            if names:
                lines += [heading, "-" * len(heading), "", ".. autosummary::", "   :nosignatures:", ""]
                lines += [*(f"   {name}" for name in names), "", ".. toctree::", "   :hidden:", ""]
                lines += [*(f"   {name} <{path}.{name}>" for name in names), ""]
            for name in names:
                members = ["   :members:", "   :inherited-members: BaseException, tuple, int"]
                members += ["   :special-members: __call__"]
                options = members if directive == "autoclass" else []
                write_page(f"{path}.{name}", [f".. {directive}:: {path}.{name}", *options])
        write_page(path, lines)


def write_page(title, lines):
    (DOCS / "api" / f"{title}.rst").write_text("\n".join([title, "=" * len(title), "", *lines, ""]), "utf-8")


def setup(app):
    app.connect("builder-inited", write_api)
    app.connect("source-read", front_page)

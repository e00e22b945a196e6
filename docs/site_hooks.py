"""Lets MkDocs build the manual, whose pages are written to be read in the repository too."""

import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
# The pages that lie beside this folder, and their names on the site.
OUTSIDE = {"README.md": "index.md", "CONTRIBUTING.md": "CONTRIBUTING.md"}
LINK = re.compile(r"(!?)\[([^\]]*)\]\(([^)#:]+)(#[^)]*)?\)")


def on_files(files, config):
    for source, name in OUTSIDE.items():
        files.append(File.generated(config, name, abs_src_path=str(ROOT / source)))
    return files


def on_page_markdown(markdown, page, **_):
    """A link to a file that is not on the site, such as a source, gives way to its path."""
    folder = "" if page.file.src_uri in OUTSIDE.values() else "docs"

    def on_site(link):
        mark, text, target, anchor = link.groups("")
        path = posixpath.normpath(posixpath.join(folder, target))
        if path.startswith("docs/") or path in OUTSIDE:
            return f"{mark}[{text}]({OUTSIDE.get(path, path.removeprefix('docs/'))}{anchor})"
        return f"{text} (`{path}`)"

    return LINK.sub(on_site, markdown)

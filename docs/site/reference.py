"""A MkDocs hook that makes the API reference from the docstrings.

api.md lists the public names in the first column of its tables. Each of its sections becomes a page
under reference/, and each name becomes a link to its entry there.
"""

import inspect
import re
from operator import attrgetter

from mkdocs.structure.files import File

import blocknorm

FIRST_CELL = re.compile(r"^\| `[^|]*", re.MULTILINE)
NAME = re.compile(r"`([\w.]+)`")


def on_files(files, config):
    for section in files.get_file_from_path("api.md").content_string.split("\n## ")[1:]:
        title = section.partition("\n")[0]
        names = NAME.findall("".join(FIRST_CELL.findall(section)))
        content = "\n".join([f"# {title}\n", *map(_entry, names)])
        path = f"reference/{title.lower().replace(' ', '-')}.md"
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "api.md":
        return markdown
    return FIRST_CELL.sub(lambda cell: NAME.sub(r"[`\1`][blocknorm.\1]", cell[0]), markdown)


def _entry(name):
    value = attrgetter(name)(blocknorm)
    # A class that documents no parameters is one whose objects only the library makes.
    constructible = "Parameters\n" in inspect.getdoc(value)
    return (
        f"::: blocknorm.{name}\n"
        f"    options:\n"
        f"      heading: bn.{name}\n"
        f"      toc_label: {name}\n"
        f"      merge_init_into_class: {constructible}\n"
    )

"""Run the manual's code, and rewrite its printed output and its pictures.

    python docs/refresh.py [PAGE ...]

In a page, a `text` block straight after a `python` block holds what that code prints. The code runs
in a temporary folder that has a copy of examples/data. If it saves "name.png" there and the page
shows a picture of that name, the file moves to where the page links: docs/pictures for a guide.
The page on which options combine is written from qam's table of options.
"""

import io
import re
import shutil
import sys
from contextlib import chdir, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

from qam._options import CONFLICTS, NEEDS, OPTIONS

ROOT = Path(__file__).resolve().parent.parent
CELL = re.compile(r"(```python\n(.*?)```\n)(?:\n```text\n(.*?)```\n)?", re.DOTALL)


def with_fresh_output(text, namespace):
    """Run a page's code in `namespace`, and return its text with what each block printed."""

    def with_output(cell):
        with redirect_stdout(io.StringIO()) as printed:
            exec(cell[2], namespace)
        output = re.sub(r" +\n", "\n", printed.getvalue())
        return cell[1] + (f"\n```text\n{output}```\n" if output else "")

    return CELL.sub(with_output, text)


def own_pictures(page):
    """The paths of the pictures that a page shows, except those borrowed from a worked example."""
    links = re.findall(r"\]\(([\w./-]+\.png)\)", page.read_text(encoding="utf-8"))
    return [page.parent / link for link in links if "examples/" not in link]


def refresh(page):
    with TemporaryDirectory() as folder, chdir(folder):
        shutil.copytree(ROOT / "examples/data", "examples/data")
        page.write_text(with_fresh_output(page.read_text(encoding="utf-8"), {}), encoding="utf-8")
        for picture in own_pictures(page):
            picture.parent.mkdir(exist_ok=True)
            shutil.move(picture.name, picture)


def combinations_page():
    def named(options):
        return "; ".join(OPTIONS[option] for option in options)

    lines = [
        "<!-- docs/refresh.py writes this page from qam/_options.py. -->",
        "# Which options combine\n",
        "Any two of these options work together, unless a table below says otherwise:\n",
        named(OPTIONS) + ".\n",
        "A test fits every such pair to data with known quantiles. It also checks that the order of the",
        "rows does not matter, and that a weight of 2 equals two copies of a row. There are three",
        "exceptions: random folds and the `sic` of `select` draw by a row's position, the partitions of a",
        "Dask frame jitter their counts separately, and a count or a censored row is split into at most 16",
        "copies.\n",
        "## Pairs that are refused\n",
        "Each is an error that names both options and gives the reason.\n",
        "| Any of these | With any of these |\n|---|---|",
        *(f"| {named(one.these)} | {named(one.those)} |" for one in CONFLICTS),
        "\n## Options that need another\n",
        "| Option | Needs |\n|---|---|",
        *(f"| {OPTIONS[need.option]} | {OPTIONS[need.needs]} |" for need in NEEDS),
    ]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    (ROOT / "docs/combinations.md").write_text(combinations_page(), encoding="utf-8")
    manual = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("docs/examples/*.md")]
    for page in [Path(name).resolve() for name in sys.argv[1:]] or sorted(manual):
        refresh(page)

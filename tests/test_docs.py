"""The manual's code and the worked examples run, and the manual names what exists."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest

import qam
from qam import _limits
from qam._cli.main import main
from qam._formula.functions import FUNCTIONS

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
EXAMPLES = sorted(ROOT.glob("docs/examples/*.md"))
REFRESH = runpy.run_path(ROOT / "docs/refresh.py")
NUMBER = re.compile(r"-?\d+\.?\d*")


def text_of(name):
    return PAGES[name].read_text(encoding="utf-8")


def blocks(name, language):
    return re.findall(rf"```{language}\n(.*?)```", text_of(name), re.DOTALL)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples/data", tmp_path / "examples/data")
    monkeypatch.chdir(tmp_path)


def assert_same_output(fresh, shown):
    assert NUMBER.sub("", fresh).split() == NUMBER.sub("", shown).split()
    found, expected = ([*map(float, NUMBER.findall(text))] for text in (fresh, shown))
    assert found == pytest.approx(expected, rel=0.05, abs=0.11)  # a last digit may round otherwise


@pytest.mark.parametrize(
    "page",
    [*(page for name, page in PAGES.items() if blocks(name, "python")), *EXAMPLES],
    ids=lambda page: page.name,
)
def test_pages_print_and_draw_what_they_show(page):
    text, namespace = page.read_text(encoding="utf-8"), {}
    fresh_cells = REFRESH["CELL"].findall(REFRESH["with_fresh_output"](text, namespace))
    for (*_, fresh), (*_, shown) in zip(fresh_cells, REFRESH["CELL"].findall(text), strict=True):
        if shown or page in EXAMPLES:  # a guide need not show all that it prints
            assert_same_output(fresh, shown)
    for picture in REFRESH["own_pictures"](page):
        assert Path(picture.name).stat().st_size > 10_000
    for result in (value for value in namespace.values() if hasattr(type(value), "converged")):
        assert result.converged
        if isinstance(result, qam.Fit):
            is_censored = result.formula.startswith("Surv(")  # its residuals are from mere limits
            below = result.check().table.below[0] if is_censored else (result.resid < 1e-6).mean()
            assert below == pytest.approx(result.tau, abs=0.1)


def test_refreshing_a_page_leaves_only_its_output_and_the_pictures_that_it_shows(tmp_path):
    (folder := tmp_path / "docs").mkdir()
    code = """```python
from pathlib import Path
for name in ["shown.png", "unused.png"]:
    Path(name).touch()
print(Path("examples/data/airquality.csv").exists())
```
"""
    page, pictures = folder / "guide.md", "\n![](pictures/shown.png) ![](examples/borrowed.png)\n"
    page.write_text(f"{code}\n```text\nstale\n```\n{pictures}")
    REFRESH["refresh"](page)
    assert page.read_text() == f"{code}\n```text\nTrue\n```\n{pictures}"
    assert set(tmp_path.rglob("*.png")) == {folder / "pictures/shown.png"}


def test_commands_in_the_manual_run():
    commands = "".join(blocks("command-line.md", "console")).splitlines()
    assert [main(shlex.split(command)[1:]) for command in commands] == [0] * 6


def test_the_page_on_combinations_is_that_of_the_table():
    assert text_of("combinations.md") == REFRESH["combinations_page"]()


def test_links_lead_somewhere():
    for page in [*PAGES.values(), *EXAMPLES]:
        name, text = page.name, page.read_text(encoding="utf-8")
        for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", text):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{name} links to {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
                assert anchor in slugs, f"{name} links to {target}#{anchor}"


def test_the_manual_names_every_function_and_limit():
    assert set(FUNCTIONS) <= set(re.findall(r"[\w.]+", text_of("formulas.md")))
    for name, limit in vars(_limits).items():
        assert not name.isupper() or name[0] == "_" or f"{limit:,}" in text_of("limits.md")


def test_the_code_cites_equations_that_exist():
    numbered = set(re.findall(r" (\(\d+\.\d+\))$", text_of("method.md"), re.MULTILINE))
    sources = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("qam/**/*.py"))
    assert set(re.findall(r"(?<= )\(\d+\.\d+\)", sources.replace("(0.", "("))) == numbered

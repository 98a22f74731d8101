"""The pages say what kdel does: their commands are run, and their links lead somewhere."""

import doctest
import re
import shlex

import pytest

import kdel
from kdel import native
from tests import command_reference
from tests.support import ROOT, all_flags, shell, slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)


def prose(page):
    return re.sub(r"^```.*?^```$", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def having(language, slow_ones=()):
    pages = [slow(page) if page.stem in slow_ones else page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@having("console", slow_ones=("classics", "multilevel-code"))
@pytest.mark.usefixtures("here")
def test_commands_print_what_the_page_shows(page):
    """Three dots stand for any text. A command goes on over the lines that begin with >, if it has a here-document."""
    if page.stem in ("links", "dna", "archives", "multilevel-code") and not native.COMPILED:
        pytest.skip("takes minutes on the Python reference")
    for step in re.split(r"^\$ ", "".join(blocks(page, "console")), flags=re.MULTILINE)[1:]:
        command, expected = re.fullmatch(r"(.*<<'END'\n(?:>.*\n)+|.*\n)((?s:.*))", step).groups()
        command = re.sub(r"^> ?", "", command, flags=re.MULTILINE)
        status, output = shell(f"set -o pipefail; {command}")
        assert status == 0, command + output
        assert doctest.OutputChecker().check_output(expected, output, doctest.ELLIPSIS), f"{command}\n{output}"


@having("pycon")
def test_python_prints_what_the_page_shows(page):
    examples = doctest.DocTestParser().get_doctest("\n".join(blocks(page, "pycon")), {}, page.name, str(page), 0)
    assert doctest.DocTestRunner().run(examples) == (0, len(examples.examples))


@having("sh")
def test_set_up_commands_exist(page):
    """These would run this suite again, or for minutes. test_package.py installs, and test_examples.py has the demo."""
    for line in "".join(blocks(page, "sh")).splitlines():
        words = shlex.split(line, comments=True)
        assert words == ["pip", "install", "."] or shell(shlex.join([*words, "--dry-run"]), cwd=ROOT)[0] == 0


@each_page
def test_every_block_is_of_a_kind_that_is_checked(page):
    assert set(re.findall(r"^```(.*)$", page.read_text(), re.MULTILINE)[::2]) <= {"console", "pycon", "sh", "text"}


@each_page
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)$", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


@pytest.mark.parametrize("page", [page for page in PAGES if page != command_reference.PAGE], ids=lambda page: page.name)
def test_flags_exist(page):
    assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", page.read_text())) <= all_flags() | {"--help", "--version"}


def test_the_table_of_lemmas_names_real_functions_and_tests():
    tests = (ROOT / "tests" / "codes" / "test_sima_bruck.py").read_text()
    table = re.findall(
        r"^\| .* \| `(\w+)` \| (.*) \| (`test_.*) \|$",
        (ROOT / "docs" / "reference" / "sima-bruck.md").read_text(),
        re.M,
    )
    assert len(table) > 10
    for module, functions, names in table:
        source = (ROOT / "kdel" / "codes" / "sima_bruck" / f"{module}.py").read_text()
        assert all(re.search(rf"^(def|class) {name}\b", source, re.M) for name in re.findall(r"`(\w+)`", functions))
        assert all(f"def {name}(" in tests for name in re.findall(r"`(\w+)`", names))


def test_the_first_table_of_the_readme():
    lines = re.findall(r"^\| `([a-z-]+)`[^|]*\|[^|]*((?:\| [\d,]+\*? ){4})\|$", PAGES[0].read_text(), re.MULTILINE)
    assert len(lines) == 4
    for scheme, cells in lines:
        found = kdel.report([2**8, 2**10, 2**16, 2**20], 2, scheme)
        assert cells == "".join(f"| {row['redundancy']:,}{'' if row['runnable'] else '*'} " for row in found)


def test_the_page_of_commands_is_up_to_date():
    assert command_reference.PAGE.read_text() == command_reference.text(), "run make commands"


@each_page
def test_prose_is_wrapped(page):
    assert [line for line in prose(page).splitlines() if len(line) > 100 and not line.startswith("|")] == []


def test_the_files_that_pages_and_comments_name_exist():
    files = [path for path in ROOT.glob("[!.]*/**/*") if path.suffix in (".py", ".c", ".h", ".md", ".sh")]
    files = [path for path in files if path.relative_to(ROOT).parts[0] in ("kdel", "docs", "tests", "examples")]
    for file in [file for file in files if "tests" not in file.parts[len(ROOT.parts) :]]:
        for name in re.findall(r"(?<![\w./-])((?:\w+/)+[\w-]+\.(?:py|[ch]|md))\b", file.read_text()):
            assert any(path.as_posix().endswith(f"/{name}") for path in files), f"{file} names {name}"


def test_the_manual_is_short():
    manual = [page for page in PAGES if page.parent.name != "reference"]
    assert sum(len(page.read_text().split()) for page in manual) <= 16_000

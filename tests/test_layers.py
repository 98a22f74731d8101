"""Imports point one way, between the packages and inside each, as docs/reference/architecture.md describes."""

import ast
from graphlib import TopologicalSorter

import pytest

from tests.support import ROOT

LAYERS = {
    "kdel": ["arguments errors", "bits rates", "io", "native", "codes", "stream", "dna sidecar", "lab", "cli"],
    "kdel.codes": [
        "algebra",
        "align forms scramble",
        "base",
        "own",
        "__init__",
        "vt bisect classics compact ladder sima_bruck soft word_lists",
        "packets",
    ],
    "kdel.stream": [
        "__init__",
        "buffer losses",
        "events",
        "statistics store",
        "format1 format2",
        "symbols",
        "encoder source",
        "assembler detector",
        "combining",
        "decoder",
        "files",
    ],
    "kdel.cli": ["messages", "*", "commands"],
}
"""For each package, its parts from the lowest up. Parts on one line do not know each other; * is all the others."""


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


SOURCES = {name_of(path): ast.parse(path.read_text()) for path in (ROOT / "kdel").rglob("*.py")}


def imports(tree):
    """Every module that is named anywhere in the file, inside functions too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            for alias in node.names:
                options = [f"{node.module}.{alias.name}", f"{node.module}.{alias.name}.__init__"]
                yield next((o for o in [*options, f"{node.module}.__init__"] if o in SOURCES), node.module)


def is_allowed(importer, imported):
    if imported.startswith(("kdel.stream.format1", "kdel.stream.format2")) and not importer.startswith("kdel.stream."):
        return False
    for package, lines in LAYERS.items():
        if importer.startswith(package + ".") and imported.startswith(package + "."):
            own, other = (name.removeprefix(package + ".").split(".")[0] for name in (importer, imported))
            if own == other or (package == "kdel" and {own, other} & {"__init__", "__main__"}):
                continue
            rank = {part: number for number, line in enumerate(lines) for part in line.split()}
            if own not in rank and other not in rank and "*" in rank:
                continue
            if rank[other if other in rank else "*"] >= rank[own if own in rank else "*"]:
                return False
    return True


@pytest.mark.parametrize(
    ("importer", "imported"),
    [
        ("kdel.codes.vt", "kdel.stream.buffer"),
        ("kdel.codes.sima_bruck.blocks", "kdel.codes.ladder.layout"),
        ("kdel.io.inputs", "kdel.codes.base"),
        ("kdel.stream.statistics", "kdel.stream.format1.reader"),
        ("kdel.lab.planning", "kdel.stream.format2.writer"),
        ("kdel.cli.rows", "kdel.cli.commands.encode"),
    ],
)
def test_the_rule_refuses(importer, imported):
    assert not is_allowed(importer, imported)


def test_imports_point_down():
    assert [(name, i) for name, tree in SOURCES.items() for i in imports(tree) if not is_allowed(name, i)] == []


def test_no_modules_import_each_other():
    TopologicalSorter({name: set(imports(tree)) - {name} for name, tree in SOURCES.items()}).prepare()


def test_only_the_command_line_knows_click_and_rich():
    users = {name for name, tree in SOURCES.items() if {i.split(".")[0] for i in imports(tree)} & {"click", "rich"}}
    assert {name.split(".")[1] for name in users} == {"cli"}

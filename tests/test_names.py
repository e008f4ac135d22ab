"""A class's name says which class it is, wherever in the source it is met."""

import ast
from collections import defaultdict

from tests.support.processes import ROOT


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for folder in ("pasa_core", "services/pasa_services"):
        for path in (ROOT / folder).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                if isinstance(node, ast.ClassDef):
                    homes[node.name.lstrip("_")].append(path.relative_to(ROOT).as_posix())
    assert "Summary" in homes
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}

import ast
from pathlib import Path
from typing import get_args

import tieline
from tieline.methods.catalogue import IMPLEMENTATIONS
from tieline.model.methods import METHODS, Method


def test_every_method_has_its_capabilities_and_a_class():
    assert list(get_args(Method)) == list(METHODS) == list(IMPLEMENTATIONS)


def test_no_code_compares_a_methods_name():
    found = [
        f"{path.name}:{node.lineno}"
        for path in Path(tieline.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Compare)
        and any(isinstance(part, ast.Constant) and part.value in METHODS for part in ast.walk(node))
    ]
    assert found == []

"""The import linter passes over imports that are only for types, and ``data`` must not have those of readers either."""

import ast
from pathlib import Path

from bayes_stlcm import data


def test_data_never_imports_readers():
    imported = set()
    for path in Path(data.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                imported |= {f"{getattr(node, 'module', '')}.{alias.name}" for alias in node.names}
    assert "bayes_stlcm.errors.InputError" in imported
    assert not [name for name in imported if "readers" in name.split(".")]

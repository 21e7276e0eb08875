"""Messages and printed models can be written to a Windows console or log."""

import ast
import io
from pathlib import Path

import pytest

import bayes_stlcm as st

PACKAGE = Path(st.__file__).parent
FILES = [file for folder in ("covariance", "classical", "gslib", "bayes") for file in (PACKAGE / folder).rglob("*.py")]


def test_every_text_in_the_source_can_be_written_in_cp1252():
    texts = set()
    for file in FILES:
        nodes = list(ast.walk(ast.parse(file.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts |= {str(node.value) for node in nodes if isinstance(node, ast.Constant) and node not in docstrings}
    assert {text for text in texts if text.encode("cp1252", "ignore").decode("cp1252") != text} == {"≤", "≥"}


@pytest.mark.parametrize("options", [{"K": 9}, {"k": (1, -1, 0)}])
def test_those_two_signs_are_spelled_out_on_a_cp1252_stream(monkeypatch, options):
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(io.BytesIO(), encoding="cp1252"))
    with pytest.raises(st.InputError, match="[<>]= ") as caught:
        st.ProductSum(st.Nugget(), st.Nugget(), **options)
    print(caught.value)

import ast
from collections import Counter
from pathlib import Path


def test_no_two_classes_share_a_name():
    files = (Path(__file__).parents[1] / "ppl_doubletree").rglob("*.py")
    nodes = [node for path in files for node in ast.parse(path.read_text()).body]
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert counts and [name for name, count in counts.items() if count > 1] == []

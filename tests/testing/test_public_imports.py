import ast
from pathlib import Path

import pytest

import causaldose.plugin

PACKAGES = sorted((Path(__file__).parents[2] / "plugins").glob("causaldose-*"))


@pytest.mark.parametrize("package", PACKAGES, ids=lambda path: path.name)
def test_a_plugin_imports_only_public_names(package):
    imported = set()
    for path in (package / "src").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                imported |= {prefix + alias.name for alias in node.names}
    ours = {name for name in imported if name.startswith("causaldose.")}
    public = {f"{m.__name__}.{n}" for m in (causaldose, causaldose.plugin) for n in m.__all__}
    assert ours
    assert ours <= public

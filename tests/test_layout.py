"""supervisord installs a package called `supervisor` too, and both must work side by side."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "supervisor"

SUPERVISORD = """
    childutils compat confecho datatypes dispatchers events http http_client loggers medusa options
    pidproxy poller process rpcinterface scripts skel socket_manager states supervisorctl
    supervisord templating tests ui web xmlrpc
"""


def test_the_supervisor_package_has_only_a_docstring_in_its_init():
    module = ast.parse((PACKAGE / "__init__.py").read_text())
    assert ast.get_docstring(module)
    assert len(module.body) == 1


def test_the_supervisor_package_uses_no_module_name_of_supervisord():
    assert not {path.stem for path in PACKAGE.iterdir()} & set(SUPERVISORD.split())

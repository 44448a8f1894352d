"""Finds the slips in a procedure's source that Python accepts, and that would leave a check out without a word."""

import ast
from collections.abc import Iterator

_QUESTIONS = {"Choice", "Count", "Do", "Number", "Power", "WhichBoards", "Words", "YesNo"}


def find_slips(source: bytes) -> Iterator[tuple[int, str]]:
    """Each slip's line, and what is wrong there."""
    tree = ast.parse(source)
    used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    for node in tree.body:
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            arguments = [argument.arg for argument in [*node.args.posonlyargs, *node.args.args]]
            if arguments == ["at"] and not node.decorator_list and node.name not in used:
                yield node.lineno, f"{node.name} is never run. Put @sheet.step(NAME, TITLE) above it, or delete it"
            is_step = any(_called(decorator) == "step" for decorator in node.decorator_list[-1:])
            if is_step and (isinstance(node, ast.AsyncFunctionDef) or not (arguments or node.args.vararg)):
                yield node.lineno, f"a step begins like this: def {node.name}(at)"
    for statement in ast.walk(tree):
        if isinstance(statement, ast.Expr) and (question := _called(statement.value)) in _QUESTIONS:
            yield statement.lineno, f"this {question} is never asked. Give it to at.measure, at.confirm or at.ask"


def _called(node: ast.expr) -> str:
    """The name that a call ends in, such as "step" for sheet.step(...). Empty for anything else."""
    function = node.func if isinstance(node, ast.Call) else None
    return function.attr if isinstance(function, ast.Attribute) else getattr(function, "id", "")

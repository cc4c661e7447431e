"""The code is written to be read: docstrings name every argument, and a choice is spelt as an `if`."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = ["lib/bispectra", "benchmarks", "docs/site"]


def faults_in(folder, find):
    """What the function `find` objects to in the files under `folder`, each with its place."""
    return [
        f"{path.relative_to(ROOT)}:{node.lineno}: {fault}"
        for path in sorted((ROOT / folder).rglob("*.py"))
        for node, fault in find(ast.parse(path.read_text("utf-8")))
    ]


def public_definitions(parent):
    """The functions and classes of a module, and their methods, whose names have no leading underscore."""
    for node in parent.body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and not node.name.startswith("_"):
            is_setter_or_overload = any(
                ast.unparse(decorator).endswith((".setter", "overload")) for decorator in node.decorator_list
            )
            if not is_setter_or_overload:
                yield node
            if isinstance(node, ast.ClassDef):
                yield from public_definitions(node)


def function_arguments(function):
    names = [node.arg for node in ast.walk(function.args) if isinstance(node, ast.arg)]
    return [name for name in names if name not in ("self", "cls") and not name.startswith("_")]


def arguments_and_text(node):
    """The arguments of a function or class, and the text that should name them.

    A class takes those of its __init__, or else its fields. A field may have a docstring of its own.
    """
    text = ast.get_docstring(node) or ""
    if isinstance(node, ast.FunctionDef):
        return function_arguments(node), text
    for member in node.body:
        if isinstance(member, ast.FunctionDef) and member.name == "__init__":
            return function_arguments(member), f"{text} {ast.get_docstring(member) or ''}"
    is_dataclass = any("dataclass" in ast.unparse(decorator) for decorator in node.decorator_list)
    if not is_dataclass and "NamedTuple" not in map(ast.unparse, node.bases):
        return [], text
    fields = [
        member.target.id
        for member, following in zip(node.body, [*node.body[1:], None], strict=True)
        if isinstance(member, ast.AnnAssign) and not isinstance(following, ast.Expr)
    ]
    return [name for name in fields if not name.startswith("_")], text


def undocumented(module):
    for node in public_definitions(module):
        arguments, text = arguments_and_text(node)
        if not ast.get_docstring(node):
            yield node, f"{node.name} has no docstring"
        elif unnamed := [name for name in arguments if name not in re.findall(r"\w+", text)]:
            yield node, f"{node.name} does not name {', '.join(unnamed)}"


def is_text_or_list(node):
    is_string = isinstance(node, ast.Constant) and isinstance(node.value, str)
    return is_string or isinstance(node, ast.JoinedStr | ast.List | ast.Tuple | ast.ListComp)


def is_truth_value(node, flags):
    """Whether the expression is plainly true or false. `flags` are the names that are known to be."""
    match node:
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not()):
            return True
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            return name in flags or name.startswith(("is", "has", "startswith", "endswith"))
        case ast.Name(id=name) | ast.Attribute(attr=name):
            return name in flags
    return False


def flags_of(module):
    """The names that the module declares as bool or assigns a truth value, and the builtins that give one."""
    flags = {"bool", "any", "all", "callable"}
    for node in ast.walk(module):
        match node:
            case (
                ast.arg(arg=name, annotation=ast.Name(id="bool"))
                | ast.AnnAssign(target=ast.Name(id=name), annotation=ast.Name(id="bool"))
                | ast.FunctionDef(name=name, returns=ast.Name(id="bool"))
                | ast.Assign(targets=[ast.Name(id=name)], value=ast.Compare() | ast.UnaryOp(op=ast.Not()))
            ):
                flags.add(name)
    return flags


def multiplied_by_truth(module):
    flags = flags_of(module)
    for node in ast.walk(module):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
            orders = (node.left, node.right), (node.right, node.left)
            if any(is_text_or_list(one) and is_truth_value(other, flags) for one, other in orders):
                yield node, ast.unparse(node)


@pytest.mark.parametrize("folder", FOLDERS)
def test_every_public_definition_has_a_docstring_that_names_its_arguments(folder):
    faults = faults_in(folder, undocumented)
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize("folder", FOLDERS)
def test_no_text_or_list_is_multiplied_by_a_truth_value(folder):
    faults = faults_in(folder, multiplied_by_truth)
    assert not faults, "\n".join(faults)


def test_missing_docstrings_are_noticed():
    planted = """
def bare(): ...
def partial(lmax, lmax_e, *more, seed=0): "Up to `lmax_e`, with a seed."
def _private(x): ...
class Made:
    "With a beam."
    def __init__(self, beam, mask): ...
    def method(self, maps): "Does it."
@dataclass
class Record:
    "Has a value."
    value: float
    sigma: float
    "Its error."
    bias: float
"""
    assert [fault for _, fault in undocumented(ast.parse(planted))] == [
        "bare has no docstring",
        "partial does not name lmax, more",
        "Made does not name mask",
        "method does not name maps",
        "Record does not name bias",
    ]


@pytest.mark.parametrize(
    ("line", "is_fault"),
    [
        ("f'{name}: ' * (len(skies) > 1)", True),
        ("[name] * (not kept)", True),
        ("bool(names) * 's'", True),
        ("'erase' * stream.isatty()", True),
        ("def f(joint: bool): return ['joint'] * joint", True),
        ("several = count > 1; 's' * several", True),
        ("'-' * len(title)", False),
        ("[0] * count", False),
        ("weights * (ell > 1)", False),
    ],
)
def test_a_product_with_a_truth_value_is_noticed(line, is_fault):
    assert bool(list(multiplied_by_truth(ast.parse(line)))) == is_fault

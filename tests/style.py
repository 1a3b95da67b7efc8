"""The rules of readability that a program can check: ``python -m tests.style [PATH ...]``.

Each function yields ``(path, line, fault)``. ``test_style.py`` requires that none is found. Whether
the words make sense is for a reader to judge.
"""

import ast
import collections
import dataclasses
import enum
import functools
import importlib
import inspect
import re
import sys
from pathlib import Path

import pydantic

from tests.test_public import MODULES, openapi
from tests.test_structure import ROOT, SOURCES

# Both are public, and so keep their names: a solver's input, and what a campaign's step gave.
RELEASED_TWINS = {"Measurement"}
FEWEST_HEADER_WORDS = 15


@functools.cache
def parsed(path):
    text = path.read_text()
    return text.splitlines(), ast.parse(text)


def modules_without_a_header():
    for path in SOURCES:
        header = ast.get_docstring(parsed(path)[1]) or ""
        if len(header.split()) < (5 if path.name.startswith("__") else FEWEST_HEADER_WORDS):
            yield path, 1, "the module must say what it is for, and where it sits in the flow"


def is_number(node):
    """Whether an expression is made of numeric literals alone, such as ``64 << 20``."""
    parts = [part for part in ast.walk(node) if isinstance(part, ast.Constant | ast.Name)]
    return bool(parts) and all(
        type(part.value) in (int, float)
        if isinstance(part, ast.Constant)
        else part.id in ("math", "np")
        for part in parts
    )


def unexplained_constants():
    """A constant needs a comment on its line or above its group, or a docstring below it."""
    for path in SOURCES:
        lines, tree = parsed(path)
        explained_to = 0
        for node, following in zip(tree.body, [*tree.body[1:], None], strict=False):
            if not isinstance(node, ast.Assign | ast.AnnAssign) or node.value is None:
                continue
            above = lines[node.lineno - 2].startswith("#") or explained_to == node.lineno - 1
            beside = any("  # " in line for line in lines[node.lineno - 1 : node.end_lineno])
            below = isinstance(following, ast.Expr) and isinstance(following.value, ast.Constant)
            if above:
                explained_to = node.end_lineno
            if is_number(node.value) and not (above or beside or below):
                yield path, node.lineno, "say where this number comes from"


def code_golf():
    text_or_list = ast.List | ast.Tuple | ast.JoinedStr | ast.Constant
    for path in SOURCES:
        for node in ast.walk(parsed(path)[1]):
            if isinstance(node, ast.UnaryOp) and re.match(r"-\(-.* // ", ast.unparse(node)):
                yield path, node.lineno, "spell out the division that rounds up"
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
                is_sequence = isinstance(node.left, text_or_list) and not (
                    isinstance(node.left, ast.Constant) and is_number(node.left)
                )
                right = ast.unparse(node.right)
                is_flag = isinstance(node.right, ast.Compare | ast.BoolOp)
                if is_sequence and (is_flag or right.startswith(("bool(", "not ", "any("))):
                    yield path, node.lineno, "use a condition, not a product with a flag"


def classes_that_share_a_name():
    places = collections.defaultdict(list)
    for path in SOURCES:
        for node in parsed(path)[1].body:
            if isinstance(node, ast.ClassDef) and node.name not in RELEASED_TWINS:
                places[node.name.lstrip("_")].append((path, node.lineno))
    for name, found in places.items():
        for path, line in found if len(found) > 1 else ():
            yield path, line, f"another class is also called {name}"


def public_things():
    """Yield the name and the object of each public function, class, method and property."""
    for module in (importlib.import_module(f"sinclair.{name}") for name in MODULES):
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.isfunction(thing) or inspect.isclass(thing):
                yield name, thing
            for owner in thing.__mro__ if inspect.isclass(thing) else ():
                for member in vars(owner) if "sinclair" in owner.__module__ else ():
                    value = inspect.getattr_static(thing, member)
                    value = getattr(value, "__func__", value)
                    wanted = inspect.isfunction(value) or isinstance(value, property)
                    if wanted and not member.startswith(("_", "model_")):
                        yield f"{name}.{member}", value


def place_of(thing):
    thing = inspect.unwrap(getattr(thing, "fget", thing))
    return Path(inspect.getsourcefile(thing)).resolve(), inspect.getsourcelines(thing)[1]


def described_fields(kind):
    """The fields of a class that have a description, or a docstring of their own."""
    fields = getattr(kind, "model_fields", {})
    found = {name for name, field in fields.items() if field.description}
    for owner in (owner for owner in kind.__mro__ if "sinclair" in owner.__module__):
        source = inspect.getsource(owner)
        found |= set(re.findall(r'^    (\w+): (?:.|\n {5,}|\n    [\])])*\n    """', source, re.M))
    return found


def docstring_faults(thing):
    text = inspect.getdoc(thing)
    if not text or (dataclasses.is_dataclass(thing) and text.startswith(f"{thing.__name__}(")):
        yield "has no docstring"
        return
    if isinstance(thing, property | enum.EnumMeta):
        return
    if inspect.isclass(thing) and issubclass(thing, Exception) and "__init__" not in vars(thing):
        return
    is_model = inspect.isclass(thing) and issubclass(thing, pydantic.BaseModel)
    names = thing.model_fields if is_model else inspect.signature(thing).parameters
    listed = {n.strip(" *\\") for line in text.splitlines() for n in line.split(":")[0].split(",")}
    listed |= described_fields(thing) if inspect.isclass(thing) else set()
    if missing := [n for n in names if n not in (*listed, "self", "cls") and n[0] != "_"]:
        yield f"does not describe {', '.join(missing)}"
    returns = thing.__annotations__.get("return") if inspect.isfunction(thing) else None
    if returns not in (None, "None") and not re.search(r"^(Returns|Yields)\n-+$", text, re.M):
        yield "has no Returns section"


def incomplete_public_docstrings():
    seen = set()
    for name, thing in public_things():
        if thing not in seen:
            seen.add(thing)
            yield from ((*place_of(thing), f"{name} {fault}") for fault in docstring_faults(thing))


def schema_fields_without_a_description():
    document = openapi()
    for name, schema in document["components"]["schemas"].items():
        bare = [
            k for k, field in schema.get("properties", {}).items() if "description" not in field
        ]
        if bare:
            pattern = f"class {name.split('-')[0]}("
            paths = [p for p in SOURCES if "service" in p.parts and pattern in p.read_text()]
            yield next(iter(paths), ROOT), 1, f"schema {name} does not describe {', '.join(bare)}"
    for route, methods in document["paths"].items():
        for method, operation in methods.items():
            bare = [p["name"] for p in operation.get("parameters", ()) if "description" not in p]
            if bare or "description" not in operation:
                lacking = ", ".join(bare) or "itself"
                yield ROOT / "service/http", 1, f"{method} {route} does not describe {lacking}"


CHECKS = (
    modules_without_a_header,
    unexplained_constants,
    code_golf,
    classes_that_share_a_name,
    incomplete_public_docstrings,
    schema_fields_without_a_description,
)

if __name__ == "__main__":
    faults = sorted((str(p.relative_to(ROOT)), *rest) for check in CHECKS for p, *rest in check())
    for path, line, fault in faults:
        if path.startswith(tuple(sys.argv[1:]) or ""):
            print(f"{path}:{line}: {fault}")

"""Tell the user's own code from installed libraries, and spell it alike under every Python.

Bytecode differs between Python's minor versions, and a syntax tree does not. But the file may have
been edited since it was imported, so a tree counts only if it compiles to the code in memory.

Pickle a user's function together with the user's code that it needs.
"""

import __future__

import ast
import dis
import functools
import io
import linecache
import re
import site
import sys
import sysconfig
import tokenize
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import lru_cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

_INSTALLED = [
    Path(str(folder)).resolve()
    for folder in (
        sysconfig.get_path("stdlib"),
        *site.getsitepackages(),
        site.getusersitepackages(),
        Path(__file__).parents[1],
    )
]
# Released stores have digests that name these modules. The table stays as it is when a file moves.
_RELEASED_MODULES = {
    "Workflow": "sweep.workflow.keys",
    "bound": "sweep.guarantees",
    "detect": "sweep.functions",
    "error_probability": "sweep.functions",
    "lllp_guarantee": "sweep.guarantees",
    "open_results": "sweep.store.results",
    "order": "sweep.functions",
    "plot": "sweep.report.plots",
    "ratio_bounds": "sweep.guarantees",
    "run": "sweep.running",
    "sample_matrix": "sweep.functions",
    "snr_at": "sweep.report.needed",
    "success_probability": "sweep.functions",
    "thresholds": "sweep.guarantees",
}
_knows_few_libraries = ContextVar("knows_few_libraries", default=False)
_Function = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda
_spelled: dict[str, str] = {}  # by bytecode, for code that outlives an edit of its file


def public_module(thing: Any) -> str | None:
    """Return the module that digests give for one of the package's public names, and else None.

    That module does not depend on where the function or class is defined today.
    """
    package, name = sys.modules["sweep"], getattr(thing, "__qualname__", None)
    is_ours = str(getattr(thing, "__module__", "")).startswith("sweep.")
    if not (is_ours and name in package.__all__ and getattr(package, str(name)) is thing):
        return None
    return _RELEASED_MODULES.get(str(name), "sweep")


def is_users(module: ModuleType | None) -> bool:
    """Whether a module is the user's own code, which workers cannot be expected to have."""
    if module is None or module.__name__ == "__main__":
        return True
    file = getattr(module, "__file__", None)
    if file is None:  # a package without __init__.py, or part of the interpreter
        return any(map(is_users_path, getattr(module, "__path__", ())))
    return file.endswith(".py") and is_users_path(file)


def is_users_path(path: str) -> bool:
    """Whether a file or a folder exists, and belongs to no installed library."""
    place = Path(path).resolve()
    if not place.exists() or any(map(place.is_relative_to, _INSTALLED)):
        return False
    return _knows_few_libraries.get() or not any(map(_is_library, (place, *place.parents)))


@lru_cache(maxsize=4096)
def _is_library(place: Path) -> bool:
    """Whether an installer put this there, as for a cluster's modules on PYTHONPATH."""
    is_site = place.name in ("site-packages", "dist-packages")
    return is_site or place.name in _installed_in(place.parent)


@lru_cache(maxsize=1024)
def _installed_in(folder: Path) -> set[str]:
    """The top-level names in the records that pip has left in a folder of the import path."""
    names: set[str] = set()
    if any(Path(entry).resolve() == folder for entry in sys.path):
        for record in folder.glob("*.dist-info/RECORD"):
            with suppress(OSError):
                names |= {
                    re.split("[/,]", line)[0] for line in record.read_text("utf-8").splitlines()
                }
    return names


@contextmanager
def libraries_as_before() -> Iterator[bool]:
    """Count only this Python's own folders as installed. Yields whether that may differ."""
    folders = (Path(entry).resolve() for entry in sys.path)
    others = [x for x in folders if not any(map(x.is_relative_to, _INSTALLED))]
    differs = any(_installed_in(x) or any(map(_is_library, (x, *x.parents))) for x in others)
    token = _knows_few_libraries.set(True)
    try:
        yield differs
    finally:
        _knows_few_libraries.reset(token)


def nested(code: CodeType) -> Iterator[CodeType]:
    """`code`, and that of all the functions and classes inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def spell_code(code: CodeType) -> str:
    """A function's syntax tree as text, or its bytecode if no source of it can be found."""
    running = _bytecode(code)
    for source in _sources(code.co_filename):
        for tree, compiled in _compiled(
            source, code.co_flags & __future__.annotations.compiler_flag
        ):
            is_same = compiled.co_qualname == code.co_qualname and _bytecode(compiled) == running
            if is_same and (node := _definition(tree, compiled)):
                _spelled[running] = spell_tree(node)
                return _spelled[running]
    return _spelled.get(running, running)


def spell_tree(node: Any) -> str:
    """Leave out docstrings, signatures' annotations, and the empty fields that versions add."""
    if isinstance(node, list):
        return f"[{', '.join(spell_tree(item) for item in node if not _is_remark(item))}]"
    if not isinstance(node, ast.AST):
        return _constant(node)
    fields = dict(ast.iter_fields(node))
    fields.pop("annotation" if isinstance(node, ast.arg) else "returns", None)
    if isinstance(node, ast.JoinedStr):  # some versions pad an f-string with empty pieces
        fields["values"] = [part for part in node.values if getattr(part, "value", 0) != ""]
    parts = (f"{key}={spell_tree(v)}" for key, v in sorted(fields.items()) if v not in (None, []))
    return f"{type(node).__name__}({', '.join(parts)})"


def _is_remark(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _sources(file: str) -> Iterator[str]:
    with suppress(OSError, SyntaxError, ValueError), tokenize.open(file) as stream:
        yield stream.read()
    yield "".join(linecache.getlines(file))  # where a notebook keeps its cells
    if file == "<string>" and "-c" in sys.orig_argv[:-1]:
        yield sys.orig_argv[sys.orig_argv.index("-c") + 1]


@lru_cache(maxsize=16)
def _compiled(source: str, flags: int) -> list[tuple[ast.Module, CodeType]]:
    """All the code of a source, compiled whole, and statement by statement as notebooks do."""
    found: list[tuple[ast.Module, CodeType]] = []
    with warnings.catch_warnings(action="ignore"), suppress(SyntaxError, ValueError):
        whole = ast.parse(source)
        for tree in whole, *(ast.Module([statement], []) for statement in whole.body):
            with suppress(SyntaxError):
                code = compile(tree, "", "exec", flags, dont_inherit=True)
                found += [(tree, inner) for inner in nested(code)]
    return found


def _definition(tree: ast.Module, code: CodeType) -> ast.AST | None:
    """The innermost function of this name and first line whose body holds a step of `code`."""
    found = [
        node
        for node in ast.walk(tree)
        if isinstance(node, _Function)
        and getattr(node, "name", "<lambda>") == code.co_name
        and [*getattr(node, "decorator_list", ()), node][0].lineno == code.co_firstlineno
    ]
    if len(found) > 1:  # lambdas that share a line
        steps = {(line, end, left, right) for line, end, left, right in code.co_positions()}
        found = [n for n in found if isinstance(n, ast.Lambda) and steps & _spans(n.body)]
    return found[-1] if found else None


def _spans(node: ast.AST) -> set[tuple[int, int | None, int, int | None]]:
    parts = (part for part in ast.walk(node) if isinstance(part, ast.expr))
    return {(p.lineno, p.end_lineno, p.col_offset, p.end_col_offset) for p in parts}


def _bytecode(code: CodeType) -> str:
    steps = [
        (step.opname, _constant(code.co_consts[step.arg or 0]))
        if step.opcode in dis.hasconst
        else (step.opname, step.arg, step.argrepr)
        for step in dis.get_instructions(code)
    ]
    counts = code.co_posonlyargcount, code.co_argcount, code.co_kwonlyargcount
    return repr(
        (code.co_name, code.co_varnames, counts, code.co_flags, code.co_exceptiontable, steps)
    )


def _constant(value: Any) -> str:
    if isinstance(value, CodeType):
        return _bytecode(value)
    if isinstance(value, tuple | frozenset):
        parts = list(map(_constant, value))
        return ascii(parts if isinstance(value, tuple) else ("set", sorted(parts)))
    return hex(value) if type(value) is int else ascii(value)


_CACHED = type(functools.cache(len))


def pack(function: Callable[..., Any]) -> bytes:
    """Bytes that load as a separate copy of `function`, even without the user's modules."""
    theirs = cloudpickle.list_registry_pickle_by_value()
    try:
        _Pickler(file := io.BytesIO()).dump(function)
    finally:
        for name in cloudpickle.list_registry_pickle_by_value() - theirs:
            cloudpickle.unregister_pickle_by_value(sys.modules[name])
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, thing: Any) -> Any:
        if type(thing) is functools.cached_property:  # under Python 3.11 it holds a lock
            return functools.cached_property, (thing.func,), {"attrname": thing.attrname}
        if not isinstance(thing, ModuleType | FunctionType | type | _CACHED):
            return super().reducer_override(thing)
        name = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__
        if is_users(module := sys.modules.get(name)):
            if isinstance(thing, _CACHED):  # it would go by name
                return _cached, (thing.__wrapped__, thing.cache_parameters())
            if module is not None and module.__name__ == name != "__main__":
                cloudpickle.register_pickle_by_value(module)
        recipe = super().reducer_override(thing)
        if isinstance(thing, type) and isinstance(recipe, tuple):
            # With the token that cloudpickle gives a class, loading in this process would overwrite
            # the user's own class with methods whose globals are frozen as they are now.
            arguments = tuple(None if _is_token(part) else part for part in recipe[1])
            return recipe[0], arguments, *recipe[2:]
        return recipe


def _is_token(argument: Any) -> bool:
    return isinstance(argument, str) and re.fullmatch("[0-9a-f]{32}", argument) is not None


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)

"""The user's own code: how to tell it from libraries, how to spell it, and how to pickle it.

Code is *the user's* if it is in `__main__`, or in a file that no installer put in place. Workers
cannot be expected to have such code, so `pack` pickles it together with the user's function. It may
also be edited between runs, so the function's digest, which a store keeps, has to cover it.

To *spell* code is to write it as a text for that digest, alike under every Python. Bytecode differs
between Python's minor versions, and a syntax tree does not. But the file may have been edited since
it was imported, so a tree counts only if it compiles to the code in memory. Stores hold digests of
these texts, so they must not change.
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
from typing import Any, NamedTuple

import cloudpickle

from sweep.plugins import torch_modules

# The type of the functions that `functools.cache` and `functools.lru_cache` return.
CACHED_FUNCTION = type(functools.cache(len))

# The folders of this Python's own libraries, and that of this package.
_INSTALLED = [
    Path(str(folder)).resolve()
    for folder in (
        sysconfig.get_path("stdlib"),
        *site.getsitepackages(),
        site.getusersitepackages(),
        Path(__file__).parents[1],
    )
]

# The module of each public name, as the digests in released stores have it. The table stays as it
# is when a file moves.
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

# The nodes of a syntax tree that define a function.
_FunctionNode = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda

# True inside `libraries_as_before`, where only the folders in _INSTALLED hold libraries.
_ignores_other_libraries = ContextVar("ignores_other_libraries", default=False)

# The spelled trees by their spelled bytecode, for code that outlives an edit of its file.
_spelled_trees: dict[str, str] = {}


# Telling the user's code from libraries


def is_users(module: ModuleType | None) -> bool:
    """Return whether a module is the user's own code. None, for an unknown module, counts as it."""
    if module is None or module.__name__ == "__main__":
        return True
    file = getattr(module, "__file__", None)
    if file is None:  # a package without __init__.py, or part of the interpreter
        return any(map(is_users_path, getattr(module, "__path__", ())))
    return file.endswith(".py") and is_users_path(file)


def is_users_path(path: str) -> bool:
    """Return whether a file or a folder exists, and belongs to no installed library."""
    resolved = Path(path).resolve()
    if not resolved.exists() or _is_in_this_python(resolved):
        return False
    return _ignores_other_libraries.get() or not _is_in_other_library(resolved)


def public_module(thing: Any) -> str | None:
    """Return the module that digests give for one of this package's public names, or else None.

    That module does not depend on where the function or class is defined today.
    """
    package = sys.modules["sweep"]
    name = getattr(thing, "__qualname__", None)
    is_from_package = str(getattr(thing, "__module__", "")).startswith("sweep.")
    if is_from_package and name in package.__all__ and getattr(package, str(name)) is thing:
        return _RELEASED_MODULES.get(str(name), "sweep")
    return None


@contextmanager
def libraries_as_before() -> Iterator[bool]:
    """Count only this Python's own folders as libraries, as earlier versions did.

    Yield whether that can make a difference: whether the import path has libraries elsewhere.
    """
    folders = [Path(entry).resolve() for entry in sys.path]
    elsewhere = [folder for folder in folders if not _is_in_this_python(folder)]
    may_differ = any(_installed_in(folder) or _is_in_other_library(folder) for folder in elsewhere)
    token = _ignores_other_libraries.set(True)
    try:
        yield may_differ
    finally:
        _ignores_other_libraries.reset(token)


def _is_in_this_python(path: Path) -> bool:
    return any(path.is_relative_to(folder) for folder in _INSTALLED)


def _is_in_other_library(path: Path) -> bool:
    return any(map(_is_library, (path, *path.parents)))


@lru_cache(maxsize=4096)
def _is_library(path: Path) -> bool:
    """Return whether an installer made this path, as for a cluster's modules on PYTHONPATH."""
    is_site_folder = path.name in ("site-packages", "dist-packages")
    return is_site_folder or path.name in _installed_in(path.parent)


@lru_cache(maxsize=1024)
def _installed_in(folder: Path) -> set[str]:
    """Return the top-level names that pip's records list in a folder of the import path."""
    names: set[str] = set()
    is_on_import_path = any(Path(entry).resolve() == folder for entry in sys.path)
    if is_on_import_path:
        for record in folder.glob("*.dist-info/RECORD"):
            with suppress(OSError):
                lines = record.read_text("utf-8").splitlines()  # each is "path,hash,size"
                names.update(re.split("[/,]", line)[0] for line in lines)
    return names


# Spelling code


def spell_code(code: CodeType) -> str:
    """Return a function's syntax tree as text, or its bytecode if no source of it can be found."""
    bytecode = _spell_bytecode(code)
    future_flags = code.co_flags & __future__.annotations.compiler_flag
    for source in _possible_sources(code.co_filename):
        for tree, compiled in _compile_all(source, future_flags):
            if compiled.co_qualname != code.co_qualname or _spell_bytecode(compiled) != bytecode:
                continue
            if definition := _definition_of(compiled, tree):
                _spelled_trees[bytecode] = spell_tree(definition)
                return _spelled_trees[bytecode]
    return _spelled_trees.get(bytecode, bytecode)


def spell_tree(node: Any) -> str:
    """Return a syntax tree, or a field of one, as text.

    Docstrings and the annotations of signatures are left out. So are empty fields, as later
    versions of Python add some.
    """
    if isinstance(node, list):
        items = [spell_tree(item) for item in node if not _is_bare_constant(item)]
        return f"[{', '.join(items)}]"
    if not isinstance(node, ast.AST):
        return _spell_constant(node)
    fields = dict(ast.iter_fields(node))
    fields.pop("annotation" if isinstance(node, ast.arg) else "returns", None)
    if isinstance(node, ast.JoinedStr):  # some versions pad an f-string with empty pieces
        fields["values"] = [piece for piece in node.values if getattr(piece, "value", 0) != ""]
    items = []
    for name, value in sorted(fields.items()):
        if value not in (None, []):
            items.append(f"{name}={spell_tree(value)}")
    return f"{type(node).__name__}({', '.join(items)})"


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """Yield `code`, and the code of all the functions and classes inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def _is_bare_constant(node: Any) -> bool:
    """Return whether a node is a statement that is only a constant, such as a docstring."""
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _possible_sources(file: str) -> Iterator[str]:
    """Yield the texts from which code with this file name may have been compiled."""
    with suppress(OSError, SyntaxError, ValueError), tokenize.open(file) as stream:
        yield stream.read()
    yield "".join(linecache.getlines(file))  # where a notebook keeps its cells
    if file == "<string>" and "-c" in sys.orig_argv[:-1]:
        yield sys.orig_argv[sys.orig_argv.index("-c") + 1]


@lru_cache(maxsize=16)
def _compile_all(source: str, flags: int) -> list[tuple[ast.Module, CodeType]]:
    """Return every code object that a source gives, each after the tree that it was compiled from.

    The source is compiled whole, and also a statement at a time, as notebooks compile it.
    """
    pairs: list[tuple[ast.Module, CodeType]] = []
    with warnings.catch_warnings(action="ignore"), suppress(SyntaxError, ValueError):
        whole = ast.parse(source)
        statements = [ast.Module([statement], []) for statement in whole.body]
        for tree in [whole, *statements]:
            with suppress(SyntaxError):
                code = compile(tree, "", "exec", flags, dont_inherit=True)
                pairs += [(tree, inner) for inner in nested_code(code)]
    return pairs


def _definition_of(code: CodeType, tree: ast.Module) -> ast.AST | None:
    """Return the node of `tree` that defines the function with this code, or None."""
    candidates = [node for node in ast.walk(tree) if _has_name_and_line(node, code)]
    if len(candidates) > 1:
        # Lambdas share the line. Take the innermost whose body holds an instruction of the code.
        spans = set(code.co_positions())
        candidates = [
            node
            for node in candidates
            if isinstance(node, ast.Lambda) and spans & _expression_spans(node.body)
        ]
    return candidates[-1] if candidates else None


def _has_name_and_line(node: ast.AST, code: CodeType) -> bool:
    """Return whether a node defines a function with the name and the first line of `code`."""
    if not isinstance(node, _FunctionNode):
        return False
    decorators = getattr(node, "decorator_list", ())
    first_line = decorators[0].lineno if decorators else node.lineno
    return getattr(node, "name", "<lambda>") == code.co_name and first_line == code.co_firstlineno


def _expression_spans(node: ast.AST) -> set[tuple[int, int | None, int, int | None]]:
    """Return the first and last line and column of each expression in a tree."""
    return {
        (inner.lineno, inner.end_lineno, inner.col_offset, inner.end_col_offset)
        for inner in ast.walk(node)
        if isinstance(inner, ast.expr)
    }


def _spell_bytecode(code: CodeType) -> str:
    """Return a code object as a text that depends on neither its file nor its line numbers."""
    steps: list[tuple[Any, ...]] = []
    for step in dis.get_instructions(code):
        if step.opcode in dis.hasconst:
            steps.append((step.opname, _spell_constant(code.co_consts[step.arg or 0])))
        else:
            steps.append((step.opname, step.arg, step.argrepr))
    counts = code.co_posonlyargcount, code.co_argcount, code.co_kwonlyargcount
    return repr(
        (code.co_name, code.co_varnames, counts, code.co_flags, code.co_exceptiontable, steps)
    )


def _spell_constant(value: Any) -> str:
    if isinstance(value, CodeType):
        return _spell_bytecode(value)
    if isinstance(value, tuple):
        return ascii(list(map(_spell_constant, value)))
    if isinstance(value, frozenset):
        return ascii(("set", sorted(map(_spell_constant, value))))
    return hex(value) if type(value) is int else ascii(value)


# Pickling


class Packed(NamedTuple):
    """A function that is ready to travel."""

    pickled: bytes  # it loads as a separate copy, without importing the user's modules
    torch_modules: list[Any]  # the PyTorch modules in it, whose copies load in evaluation mode


def pack(function: Callable[..., Any]) -> Packed:
    """Pickle a function with the user's code that it needs."""
    registered_before = cloudpickle.list_registry_pickle_by_value()
    file = io.BytesIO()
    pickler = _Pickler(file)
    try:
        pickler.dump(_Parcel(function, pickler.torch_modules))
    finally:  # the registry belongs to the whole process, so leave it as it was
        for name in cloudpickle.list_registry_pickle_by_value() - registered_before:
            cloudpickle.unregister_pickle_by_value(sys.modules[name])
    return Packed(file.getvalue(), pickler.torch_modules)


class _Parcel(NamedTuple):
    """A pickle of this loads as the function, with its PyTorch modules in evaluation mode."""

    function: Callable[..., Any]
    torch_modules: list[Any]  # it fills while the function is pickled, and is pickled after that

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return torch_modules.in_evaluation_mode, tuple(self)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """A pickler that includes the code of each user's module that it meets, and not its name."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.torch_modules: list[Any] = []  # the PyTorch modules that it has met

    def reducer_override(self, thing: Any) -> Any:
        """Return the recipe by which to pickle an object, or NotImplemented for the usual one."""
        if "torch" in sys.modules:
            if torch_modules.is_module(thing) and torch_modules.uncompiled(thing) is thing:
                self.torch_modules.append(thing)
            if torch_recipe := torch_modules.pickling_recipe(thing):
                return torch_recipe
        if type(thing) is functools.cached_property:  # under Python 3.11 it holds a lock
            return functools.cached_property, (thing.func,), {"attrname": thing.attrname}
        if not isinstance(thing, ModuleType | FunctionType | type | CACHED_FUNCTION):
            return super().reducer_override(thing)
        module_name = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__
        module = sys.modules.get(module_name)
        if is_users(module):
            if isinstance(thing, CACHED_FUNCTION):  # which would otherwise be pickled by name
                return _with_cache, (thing.__wrapped__, thing.cache_parameters())
            if module is not None and module.__name__ == module_name and module_name != "__main__":
                cloudpickle.register_pickle_by_value(module)
        recipe = super().reducer_override(thing)
        if isinstance(thing, type) and isinstance(recipe, tuple):
            # With the token that cloudpickle gives a class, loading in this process would overwrite
            # the user's own class with methods whose globals are frozen as they are now.
            make_class, arguments, *state = recipe
            arguments = tuple(None if _is_class_token(value) else value for value in arguments)
            return make_class, arguments, *state
        return recipe


def _is_class_token(argument: Any) -> bool:
    return isinstance(argument, str) and re.fullmatch("[0-9a-f]{32}", argument) is not None


def _with_cache(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    """Return `function` with a new, empty cache. This is called when a pickle is loaded."""
    return functools.lru_cache(**parameters)(function)

"""Make numba optimise each kernel once, as a whole.

Left to itself, numba optimises every function and turns it into machine code, and then does both
again in each caller. Here the parts of a kernel stay LLVM code until the kernel links them. This
is the only file that depends on how numba's compiler is put together.

How kernels are compiled, and where the machine code is kept.

numba's own cache misses an edit to a callee in another file, and fails where it cannot write.
So a kernel's cache folder is named after a digest of this CPU and of all the source that its module
imports. It lies in the first writable one of a few places. With none, kernels compile in memory.
"""

import gc
import hashlib
import inspect
import os
import pickle
import re
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy
from llvmlite import binding as llvm
from numba import types
from numba.core import caching, codegen, compiler, event
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.core.typing import templates
from numba.extending import lower_builtin

from sweep import system

_DIGEST_SIZE = hashlib.sha256().digest_size


class _Whole(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A kernel. Its vectors are explicit, so LLVM need not look for more, nor unroll its loops."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = options.slp_vectorization = False
        options.loop_unrolling = options.loop_interleaving = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _Part(_Whole):
    """Code that is only ever linked into a kernel."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class KernelCompiler(compiler.Compiler):  # type: ignore[misc]
    """numba's pipeline, ending in a `_Whole`."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _Whole(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        collecting = gc.isenabled()
        gc.disable()  # a tenth of the time would go to looking for garbage
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """A kernel's machine code on disk: a file for each signature, which starts with its digest.

    A file that is missing or damaged is compiled again, and one that cannot be written is done
    without. Unlike numba's own cache, this loads a kernel without importing the whole compiler.
    """

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        self._function, self._folder = function, folder

    @property
    def cache_path(self) -> str:
        return str(self._folder)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            saved = self._path(signature, context).read_bytes()
        except OSError:
            return None
        digest, code = saved[:_DIGEST_SIZE], saved[_DIGEST_SIZE:]
        if digest != hashlib.sha256(code).digest():
            return None
        rtsys.initialize(context)
        return compiler.CompileResult._rebuild(context, *pickle.loads(code))

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses that hold in this process alone
            return
        path, code = self._path(signature, result.target_context), dumps(result._reduce())
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        with suppress(OSError):
            try:
                draft.write_bytes(hashlib.sha256(code).digest() + code)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)

    def _path(self, signature: Any, context: Any) -> Path:
        function = self._function
        place = function.__module__, function.__code__.co_firstlineno
        enclosed = [dumps(cell.cell_contents) for cell in function.__closure__ or ()]
        key = repr((place, enclosed, signature, context.codegen().magic_tuple()))
        digest = hashlib.sha256(key.encode()).hexdigest()
        return self._folder / f"{function.__name__}-{digest[:16]}.nbc"


def register_part(
    function: Callable[..., Any], *, inline: bool = False, allocates: bool = False
) -> None:
    """Let kernels call `function`. It is compiled once for each set of argument types."""
    parameters = inspect.signature(function)

    @cache
    def compiled(*arguments: Any) -> Any:
        flags, target = compiler.Flags(), cpu_target.target_context
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.nrt, flags.forceinline, flags.error_model = allocates, inline, "numpy"
        library = _Part(target.codegen(), function.__qualname__)
        contexts = cpu_target.typing_context, target
        part = compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library)
        returned = part.signature.return_type
        for kind in returned if isinstance(returned, types.BaseTuple) else [returned]:
            if isinstance(kind, types.Array) and not allocates:  # its caller would free it twice
                raise TypeError(f"{function.__name__} counts no references: return no array")
        return part

    class Call(templates.AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            given = parameters.bind(*arguments, **keywords)
            given.apply_defaults()
            kinds = (k if isinstance(k, types.Type) else types.Omitted(k) for k in given.args)
            return compiled(*map(types.unliteral, kinds)).signature.replace(pysig=parameters)

    templates.infer_global(function, types.Function(Call))

    @lower_builtin(function, types.VarArg(types.Any))  # type: ignore[untyped-decorator]
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        part = compiled(*signature.args)
        context.add_linking_libs([part.library])
        return context.call_internal(builder, part.fndesc, signature, values)


F = TypeVar("F", bound=Callable[..., Any])

CPU_FEATURES: str = (
    codegen.get_host_cpu_features()
    if numba.config.CPU_FEATURES is None
    else numba.config.CPU_FEATURES
)


_IMPORT = re.compile(r"^ *(?:from|import) (sweep[\w.]*)(?: import (\([^)]*|.*))?", re.MULTILINE)


@cache
def _source(module: str) -> str | None:
    """The text of one of the package's modules, or None if there is no such module."""
    stem = Path(__file__).parents[2].joinpath(*module.split("."))
    for path in (stem.with_suffix(".py"), stem / "__init__.py"):
        with suppress(OSError):
            return path.read_text(encoding="utf-8")
    return None


def _with_imports(module: str) -> dict[str, str]:
    """The texts of a module and of all the package's modules that it imports, however remotely."""
    found: dict[str, str] = {}
    due = [module]
    while due:
        if (name := due.pop()) not in found and (source := _source(name)) is not None:
            found[name] = source
            for parent, names in _IMPORT.findall(source):
                due += [parent] if parent != "sweep" else []
                due += [f"{parent}.{child}" for child in re.findall(r"\b[a-z]\w*", names)]
    found.pop(system.__name__, None)  # no kernel holds any of it
    return found


@cache
def _cache_folder(module: str) -> Path | None:
    if _source(module) is None:
        return None
    versions = sys.implementation.cache_tag, numba.__version__, numpy.__version__
    build = f"{versions} {CPU_FEATURES} {numba.config.BOUNDSCHECK}"
    digest = hashlib.sha256(build.encode())
    for _, source in sorted(_with_imports(module).items()):
        digest.update(source.encode())
    for root in _cache_roots():
        with suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if root.stat().st_uid == system.user_id():  # cached code is run: trust nobody else's
                folder = root / digest.hexdigest()[:16]
                folder.mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


def _cache_roots() -> Iterator[Path]:
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        if os.environ.get(variable):
            yield Path(os.environ[variable], "babai-sweep")
    with suppress(RuntimeError):
        yield Path.home() / ".cache" / "babai-sweep"
    with suppress(OSError):
        yield Path(tempfile.gettempdir(), f"babai-sweep-{system.user_id()}")


_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "pipeline_class": KernelCompiler,
}


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    compiled = numba.njit(**_OPTIONS)(function)
    if (folder := _cache_folder(function.__module__)) is not None:
        compiled._cache = KernelCache(function, folder)
    return cast(F, compiled)


def routine(function: F) -> F:
    """Compile a function that only kernels call. It cannot allocate or return an array."""
    register_part(function)
    return function


def inline(function: F) -> F:
    """Like `routine`, but always merged into its caller."""
    register_part(function, inline=True)
    return function


def allocating(function: F) -> F:
    """Like `routine`, for one that makes an array and returns it."""
    register_part(function, allocates=True)
    return function


@contextmanager
def on_compile(callback: Callable[[], None]) -> Iterator[None]:
    """Call `callback` whenever a kernel is not in the cache and has to be compiled."""

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, happening: Any) -> None:
            if happening.data["dispatcher"].py_func.__module__.startswith("sweep."):
                callback()

        def on_end(self, happening: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield

"""Compile functions with numba, and keep their machine code on disk.

A kernel is a compiled function that Python calls, and is marked `@kernel`. A part is a function
that only compiled code calls, and is marked `@routine`, `@inline` or `@allocating`.

Left to itself, numba optimises every function and turns it into machine code, and then does both
again in each caller. Here the parts stay LLVM code until a kernel links them, so each kernel is
optimised once, as a whole. This is the only file that changes numba's pipeline and its cache.

numba's own cache misses an edit to a callee in another file, and fails where it cannot write.
So a kernel's cache folder is named after a digest of this CPU and of all the source that the
kernel's module imports. The folder lies in the first writable one of a few places. If there is
none, kernels compile in memory.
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

Function = TypeVar("Function", bound=Callable[..., Any])

# The instruction sets that numba compiles for, in LLVM's spelling: "+avx2,+fma,-avx512f,...".
CPU_FEATURES: str = (
    codegen.get_host_cpu_features()
    if numba.config.CPU_FEATURES is None
    else numba.config.CPU_FEATURES
)

# The bytes of the checksum with which a file of machine code starts.
_CHECKSUM_SIZE = hashlib.sha256().digest_size

# An import from this package. The groups are the module, and the names after a `from ... import`.
_IMPORT = re.compile(r"^ *(?:from|import) (sweep[\w.]*)(?: import (\([^)]*|.*))?", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. The kernel releases the GIL and is cached on disk."""
    compiled = numba.njit(
        nogil=True, error_model="numpy", no_cfunc_wrapper=True, pipeline_class=_KernelCompiler
    )(function)
    folder = _cache_folder(function.__module__)
    if folder is not None:
        compiled._cache = _KernelCache(function, folder)
    return cast(Function, compiled)


def routine(function: Function) -> Function:
    """Let compiled code call a function that neither allocates nor returns an array."""
    _register_part(function)
    return function


def inline(function: Function) -> Function:
    """Do as `routine` does, and have the function's code always merged into its caller's."""
    _register_part(function, always_inline=True)
    return function


def allocating(function: Function) -> Function:
    """Let compiled code call a function that makes arrays and returns them."""
    _register_part(function, allocates=True)
    return function


@contextmanager
def on_compile(callback: Callable[[], None]) -> Iterator[None]:
    """Call `callback` whenever a kernel is not in the cache and has to be compiled."""

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, compilation: Any) -> None:
            if compilation.data["dispatcher"].py_func.__module__.startswith("sweep."):
                callback()

        def on_end(self, compilation: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


class _KernelLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """The LLVM code of a kernel, which is optimised only once its parts are linked in.

    A kernel's vectors are explicit, so LLVM need not look for more, nor unroll the loops.
    """

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = False
        options.slp_vectorization = False
        options.loop_unrolling = False
        options.loop_interleaving = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _PartLibrary(_KernelLibrary):
    """The LLVM code of a part, which is never optimised or made machine code by itself."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _KernelCompiler(compiler.Compiler):  # type: ignore[misc]
    """The usual pipeline of numba, except that the code goes into a `_KernelLibrary`."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _KernelLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        was_collecting = gc.isenabled()
        gc.disable()  # A tenth of the compile time would go to looking for garbage.
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


def _register_part(
    function: Callable[..., Any], *, always_inline: bool = False, allocates: bool = False
) -> None:
    """Teach numba the type of a call to `function`, and the code that such a call becomes.

    The function is compiled once for each set of argument types.
    """
    parameters = inspect.signature(function)

    @cache
    def compiled(*argument_types: Any) -> Any:
        return _compile_part(function, argument_types, always_inline, allocates)

    class CallTemplate(templates.AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            bound = parameters.bind(*arguments, **keywords)
            bound.apply_defaults()
            argument_types = map(_argument_type, bound.args)
            return compiled(*argument_types).signature.replace(pysig=parameters)

    templates.infer_global(function, types.Function(CallTemplate))

    @lower_builtin(function, types.VarArg(types.Any))  # type: ignore[untyped-decorator]
    def emit_call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        part = compiled(*signature.args)
        context.add_linking_libs([part.library])
        return context.call_internal(builder, part.fndesc, signature, values)


def _argument_type(argument: Any) -> Any:
    """Return the type to compile for, given an argument's numba type or its default value."""
    is_default = not isinstance(argument, types.Type)
    return types.unliteral(types.Omitted(argument) if is_default else argument)


def _compile_part(
    function: Callable[..., Any], argument_types: Any, always_inline: bool, allocates: bool
) -> Any:
    """Return numba's result of turning a part into LLVM code, for the given argument types.

    Only a part that `allocates` counts references to arrays. Any other raises TypeError if it
    returns an array, which its caller would free twice.
    """
    flags = compiler.Flags()
    flags.no_compile = True
    flags.no_cpython_wrapper = True
    flags.no_cfunc_wrapper = True
    flags.nrt = allocates
    flags.forceinline = always_inline
    flags.error_model = "numpy"
    target = cpu_target.target_context
    library = _PartLibrary(target.codegen(), function.__qualname__)
    part = compiler.compile_extra(
        cpu_target.typing_context, target, function, argument_types, None, flags, {}, library
    )

    return_type = part.signature.return_type
    returned = return_type if isinstance(return_type, types.BaseTuple) else [return_type]
    returns_array = any(isinstance(kind, types.Array) for kind in returned)
    if returns_array and not allocates:
        raise TypeError(f"{function.__name__} counts no references: return no array")
    return part


class _KernelCache(caching.NullCache):  # type: ignore[misc]
    """A kernel's machine code on disk: a file for each signature, which starts with a checksum.

    If a file is missing or damaged, the kernel is compiled again. A file that cannot be written is
    done without. Unlike numba's own cache, this loads a kernel without importing the whole
    compiler.
    """

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        self._function = function
        self._folder = folder

    @property
    def cache_path(self) -> str:
        """The folder that holds the files."""
        return str(self._folder)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the kernel as compiled for a signature, or None if no sound file holds it."""
        try:
            saved = self._path(signature, context).read_bytes()
        except OSError:
            return None
        checksum, code = saved[:_CHECKSUM_SIZE], saved[_CHECKSUM_SIZE:]
        if checksum != hashlib.sha256(code).digest():
            return None
        rtsys.initialize(context)
        return compiler.CompileResult._rebuild(context, *pickle.loads(code))

    def save_overload(self, signature: Any, result: Any) -> None:
        """Write the kernel as compiled for a signature. The file appears whole or not at all."""
        if result.library.has_dynamic_globals:  # These addresses hold in this process alone.
            return
        path = self._path(signature, result.target_context)
        code = dumps(result._reduce())
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        with suppress(OSError):
            try:
                draft.write_bytes(hashlib.sha256(code).digest() + code)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)

    def _path(self, signature: Any, context: Any) -> Path:
        """Return the cache file, named after the function, its closure, a signature and the CPU."""
        function = self._function
        place = function.__module__, function.__code__.co_firstlineno
        enclosed = [dumps(cell.cell_contents) for cell in function.__closure__ or ()]
        key = repr((place, enclosed, signature, context.codegen().magic_tuple()))
        digest = hashlib.sha256(key.encode()).hexdigest()
        return self._folder / f"{function.__name__}-{digest[:16]}.nbc"


@cache
def _cache_folder(module: str) -> Path | None:
    """Return the folder for the machine code of a module's kernels, which is made if need be.

    The answer is None if the module's source cannot be read, or if no folder can be written.
    """
    if _read_source(module) is None:
        return None
    name = _build_digest(module)[:16]
    for root in _cache_roots():
        with suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if root.stat().st_uid != system.user_id():
                continue  # Cached code is run, so nobody else's is trusted.
            folder = root / name
            folder.mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()  # This fails unless files can be made.
            return folder
    return None


def _cache_roots() -> Iterator[Path]:
    """Yield the places where cache folders may lie, the preferred one first."""
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        if os.environ.get(variable):
            yield Path(os.environ[variable], "babai-sweep")
    with suppress(RuntimeError):
        yield Path.home() / ".cache" / "babai-sweep"
    with suppress(OSError):
        yield Path(tempfile.gettempdir(), f"babai-sweep-{system.user_id()}")


def _build_digest(module: str) -> str:
    """Return a digest of everything on which the machine code of a module's kernels depends."""
    versions = sys.implementation.cache_tag, numba.__version__, numpy.__version__
    build = f"{versions} {CPU_FEATURES} {numba.config.BOUNDSCHECK}"
    digest = hashlib.sha256(build.encode())
    for _, source in sorted(_sources_with_imports(module).items()):
        digest.update(source.encode())
    return digest.hexdigest()


def _sources_with_imports(module: str) -> dict[str, str]:
    """Return, by name, the text of a module and of each of ours that it imports, however remotely.

    An imported name in lower case may be a module too, so each is tried as one.
    """
    sources: dict[str, str] = {}
    pending = [module]
    while pending:
        name = pending.pop()
        source = _read_source(name)
        if name in sources or source is None:
            continue
        sources[name] = source
        for parent, imported_names in _IMPORT.findall(source):
            if parent != "sweep":
                pending.append(parent)
            for child in re.findall(r"\b[a-z]\w*", imported_names):
                pending.append(f"{parent}.{child}")
    sources.pop(system.__name__, None)  # No kernel holds any code of that module.
    return sources


@cache
def _read_source(module: str) -> str | None:
    """Return the text of one of the package's modules, or None if there is no such module."""
    stem = Path(__file__).parents[2].joinpath(*module.split("."))
    for path in (stem.with_suffix(".py"), stem / "__init__.py"):
        with suppress(OSError):
            return path.read_text(encoding="utf-8")
    return None

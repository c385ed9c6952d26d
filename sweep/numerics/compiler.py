"""Make numba optimise each kernel once, as a whole.

Left to itself, numba optimises every function and turns it into machine code, and then does both
again in each caller. Here the parts of a kernel stay LLVM code until the kernel links them. This
is the only file that depends on how numba's compiler is put together.
"""

import gc
import hashlib
import inspect
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from llvmlite import binding as llvm
from numba import types
from numba.core import caching, codegen, compiler
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.core.typing import templates
from numba.extending import lower_builtin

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

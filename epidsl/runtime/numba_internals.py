"""All that epidsl uses of numba below its public interface.

| Feature | With a numba that lacks what it needs |
|---|---|
| A kernel is optimised once, as a whole | numba's own pipeline, which takes several times as long |
| Kernels go without reference counts and wrappers | They have them, and are slower |
| An argument annotated `int` is compiled for once | Once for each kind of integer |
| Machine code is kept on disk | Each process compiles anew |
| The user is told of compiling | Silence |
| Kernels read and write a `Block`, and call each other by address | An error, as no kernel can do without |
"""

import inspect
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from operator import attrgetter
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)

from epidsl.diagnostics.errors import Error
from epidsl.io import store


def _find(module: str, name: str, *members: str) -> Any:
    """That object of `numba.core`, or None if it or one of these members is missing."""
    try:
        found = attrgetter(name)(import_module(f"numba.core.{module}"))
    except (ImportError, AttributeError):
        return None
    return found if all(hasattr(found, member) for member in members) else None


_LIBRARY = _find("codegen", "JITCodeLibrary", "_finalize_specific", "_ensure_finalized", "_get_module_for_linking")
_CODEGEN = _find("codegen", "JITCPUCodegen", "_add_module", "magic_tuple")
_COMPILER = _find("compiler", "Compiler")
_RESULT = _find("compiler", "CompileResult", "_rebuild", "_reduce")
_NULL_CACHE = _find("caching", "NullCache", "load_overload", "save_overload")
_DUMPS = _find("serialize", "dumps")
_CFUNC = _find("ccallback", "CFunc", "compile")
_TARGET = _find("registry", "cpu_target")
_DISPATCHER = _find("dispatcher", "Dispatcher", "get_call_template")
_EVENTS = _find("event", "install_listener"), _find("event", "Listener")
_FLAGS = _find("targetconfig", "ConfigStack", "top")
_ATTRIBUTES = _find("typing.templates", "AttributeTemplate")

if _ATTRIBUTES is None:
    raise Error(f"kernels cannot be compiled with numba {numba.__version__}; install epidsl again, for one that suits")

_HAS_PARTS = all((_LIBRARY, _CODEGEN, _COMPILER))
_HAS_STORE = all((_CODEGEN, _RESULT, _NULL_CACHE, _DUMPS, _CFUNC, _TARGET))
_WORD = ir.IntType(64)
# These are for `with`, closures, array expressions and literal arguments, none of which a kernel has.
_IDLE_PASSES = ("WithLifting", "InlineClosureLikes", "MakeFunctionToJitFunction", "NopythonRewrites", "LiteralUnroll")


def _known(**options: bool) -> dict[str, Any]:
    return {name: value for name, value in options.items() if _find("cpu", "CPUTargetOptions", name)}


class _Part(_LIBRARY or object):  # type: ignore[misc]
    """Makes numba optimise and assemble a kernel once, as a whole.

    Left to itself it does both for each function together with all that it calls, again at every level of calls. Here a
    function that only kernels call stays raw until one that Python calls takes it in.
    """

    _shared_module: Any

    def add_llvm_module(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        self._final_module.link_in(module)

    def finalize(self) -> None:
        # numba stores the address of each function's environment in a global, so those alone must exist.
        names = [variable.name for variable in self._final_module.global_variables if "NumbaEnv" in variable.name]
        declarations = "".join(f'@"{name}" = common global i64 0\n' for name in names)
        self._codegen._add_module(binding.parse_assembly(declarations))
        self._finalize_specific()
        self._finalized = True

    def get_pointer_to_function(self, _name: str) -> int:
        self._ensure_finalized()
        return 0

    def _get_module_for_linking(self) -> Any:
        if self._shared_module is None:
            whole, libraries = binding.parse_assembly(""), [self]
            for library in libraries:
                if isinstance(library, _Part):
                    whole.link_in(library._final_module, preserve=True)
                    libraries += [new for new in dict.fromkeys(library._linking_libraries) if new not in libraries]
            for library in libraries:
                if not isinstance(library, _Part):
                    whole.link_in(library._get_module_for_linking(), preserve=True)
            for function in whole.functions:
                if not function.is_declaration and function.linkage == binding.Linkage.external:
                    function.linkage = "linkonce_odr"
            self._shared_module = whole
        return self._shared_module


class _PartCompiler(_COMPILER or object):  # type: ignore[misc]
    def __init__(self, typing: Any, target: Any, library: Any, *others: Any) -> None:
        super().__init__(typing, target, library or _Part(target.codegen(), "part"), *others)

    def define_pipelines(self) -> Any:
        if _FLAGS:
            # Callees inherit these flags. All that a `hot` function calls would be inlined too, or compiled twice.
            _FLAGS().top().forceinline = False
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes[:] = [step for step in pipeline.passes if step[0].__name__ not in _IDLE_PASSES]
        return pipelines


# Kernels allocate nothing, so they go without reference counts, which would cost more than an event does.
UNCOUNTED = _known(_nrt=False)
FOR_PYTHON = _known(no_cfunc_wrapper=True)
FOR_KERNELS = FOR_PYTHON | _known(no_cpython_wrapper=True) | ({"pipeline_class": _PartCompiler} if _HAS_PARTS else {})


def as_annotated(function: Callable[..., Any], **options: Any) -> Any:
    """`njit`, with an int64 for each argument annotated `int`, whatever kind of integer is passed."""
    whole = {name: parameter.annotation is int for name, parameter in inspect.signature(function).parameters.items()}
    if _DISPATCHER is None:
        return numba.njit(locals={name: types.int64 for name in whole if whole[name]}, **options)(function)
    dispatcher = numba.njit(**options)(function)
    compile_for = dispatcher.get_call_template
    dispatcher.get_call_template = lambda kinds, named: compile_for(
        tuple(types.int64 if is_whole else kind for is_whole, kind in zip(whole.values(), kinds, strict=True)), named
    )
    return dispatcher


class _Stored(_NULL_CACHE or object):  # type: ignore[misc]
    """Keeps a function's machine code under its module's name, which `runtime.cache` makes a hash of all that matters.

    numba's own cache checks no content, follows NUMBA_CACHE_DIR, and cannot read a folder that it cannot write.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"

    def load_overload(self, _signature: Any, context: Any) -> Any:
        content = store.fetch(self._name)
        return content and _RESULT._rebuild(context, *pickle.loads(content))

    def save_overload(self, _signature: Any, compiled: Any) -> None:
        # Such code has addresses of this process in it.
        if not compiled.library.has_dynamic_globals:
            store.keep(self._name, _DUMPS(compiled._reduce()))


def stored_njit(function: Callable[..., Any], signature: Any, **options: Any) -> Any:
    """`njit` for this signature alone, compiled at once or read from the cache."""
    if not _HAS_STORE:
        return numba.njit(signature, **options)(function)
    dispatcher = numba.njit(**options)(function)
    dispatcher._cache = _Stored(function)
    dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


def stored_cfunc(function: Callable[..., Any], signature: Any, **options: Any) -> Any:
    """`cfunc`, compiled at once or read from the cache."""
    if not _HAS_STORE:
        return numba.cfunc(signature, **options)(function)
    compiled = _CFUNC(function, (signature.args, signature.return_type), locals={}, options=options)
    compiled._cache = _Stored(function)
    compiled.compile()
    return compiled


def target() -> object:
    """The kind of CPU that code is made for, and the features that shape it, for the name of stored code."""
    return _HAS_STORE and (_TARGET.target_context.codegen().magic_tuple(), *UNCOUNTED, *FOR_KERNELS, bool(_DISPATCHER))


@contextmanager
def announcing(announce: Callable[[], None]) -> Iterator[None]:
    """Calls `announce` whenever numba starts to compile."""
    install, listener = _EVENTS
    if not (install and listener):
        yield
        return
    methods = {"on_start": lambda *_: announce(), "on_end": lambda *_: None}
    with install("numba:compile", type("Announcer", (listener,), methods)()):
        yield


def address_of(entry: Any) -> int:
    """Where the machine code of an `entry` begins, for `call_native`."""
    (compiled,) = entry.overloads.values()
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def call_native(context: Any, builder: Any, address: Any, kinds: Any, arguments: Any) -> None:
    """For an intrinsic: calls an `entry` by its address. It has no result, and raises nothing."""
    function = builder.inttoptr(address, context.call_conv.get_function_type(types.void, kinds).as_pointer())
    context.call_conv.call_function(builder, function, types.void, kinds, arguments)


def first_item(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    """For an intrinsic: the pointer to an array's data."""
    return context.make_array(kind)(context, builder, array).data


class BlockType(types.Type):
    """The numba type of a `Block`. `fields` has each field's first word and type. An array takes two words."""

    def __init__(self, name: str, fields: dict[str, tuple[int, types.Type]]) -> None:
        self.fields = fields
        super().__init__(name)


@register_model(BlockType)
class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: Any, block_type: BlockType) -> None:
        super().__init__(manager, block_type, _WORD.as_pointer())


@unbox(BlockType)
def _unbox(_block_type: BlockType, block: Any, c: Any) -> NativeValue:
    boxed = c.pyapi.object_getattr_string(block, "_address")
    address = c.pyapi.long_as_ulonglong(boxed)
    c.pyapi.decref(boxed)
    return NativeValue(c.builder.inttoptr(address, _WORD.as_pointer()))


@infer_getattr
class _Fields(_ATTRIBUTES):  # type: ignore[misc, valid-type]
    key = BlockType

    def generic_resolve(self, block_type: BlockType, name: str) -> types.Type | None:
        return block_type.fields[name][1] if name in block_type.fields else None


def _slot(builder: Any, block: Any, word: int, kind: ir.Type) -> Any:
    return builder.bitcast(builder.gep(block, [_WORD(word)], inbounds=True), kind.as_pointer())


@lower_getattr_generic(BlockType)
def _get(context: Any, builder: Any, block_type: BlockType, block: Any, name: str) -> Any:
    word, kind = block_type.fields[name]
    if not isinstance(kind, types.Array):
        return builder.load(_slot(builder, block, word, context.get_value_type(kind)))
    item = context.get_data_type(kind.dtype)
    data = builder.load(_slot(builder, block, word, item.as_pointer()))
    length = builder.load(_slot(builder, block, word + 1, _WORD))
    # Only Python replaces an array, and never while a kernel runs, so a store need not make LLVM load these again.
    for load in (data, length):
        load.set_metadata("invariant.load", builder.module.add_metadata([]))
    # numba's own way to make an array goes through the stack, and every use of a field would pay to compile that.
    model, size = context.data_model_manager[kind], _WORD(np.dtype(kind.dtype.name).itemsize)
    array = model.get_value_type()(None)
    for field, value in {"nitems": length, "itemsize": size, "data": data}.items():
        array = builder.insert_value(array, value, model.get_field_position(field))
    for field, value in {"shape": length, "strides": size}.items():
        array = builder.insert_value(array, value, [model.get_field_position(field), 0])
    return array


@lower_setattr_generic(BlockType)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    word, kind = signature.args[0].fields[name]
    value = context.cast(builder, arguments[1], signature.args[1], kind)
    builder.store(value, _slot(builder, arguments[0], word, context.get_value_type(kind)))

"""Makes numba optimise and assemble a kernel once, as a whole.

Left to itself it does both for each function together with all that it calls, again at every level of calls, which
takes several times as long. Here a function that only kernels call stays raw until one that Python calls takes it in.
"""

from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Part(JITCodeLibrary):
    _shared_module: Any

    def add_llvm_module(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        self._final_module.link_in(module)

    def finalize(self) -> None:
        # numba stores the address of each function's environment in a global, so those alone must exist.
        names = [it.name for it in self._final_module.global_variables if "NumbaEnv" in it.name]
        self._codegen._add_module(binding.parse_assembly("".join(f'@"{it}" = common global i64 0\n' for it in names)))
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
                    libraries += [it for it in dict.fromkeys(library._linking_libraries) if it not in libraries]
            for library in libraries:
                if not isinstance(library, _Part):
                    whole.link_in(library._get_module_for_linking(), preserve=True)
            for function in whole.functions:
                if not function.is_declaration and function.linkage == binding.Linkage.external:
                    function.linkage = "linkonce_odr"
            self._shared_module = whole
        return self._shared_module


class PartCompiler(Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *others: Any) -> None:
        super().__init__(typing, target, library or _Part(target.codegen(), "part"), *others)

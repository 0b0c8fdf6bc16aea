"""Machine code in which each instruction works on several runs at once. LLVM compiles it, without numba."""

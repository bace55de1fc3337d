"""All that touches Numba's or LLVM's internals: compilation options, vectors and BLAS."""

"""What all kernels stand on: compilation options, vector instructions and BLAS."""

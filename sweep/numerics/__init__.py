"""The numerical tools that the model is built on. They know nothing of detection.

`compiling`, `simd` and `memory` are the means to write compiled, vectorised kernels. The other
modules hold linear algebra, special functions, exact sums and random streams.
"""

"""Linear algebra and root finding for small systems, in plain arithmetic.

The library routines call LAPACK, which the fused kernel cannot trace and a GPU may have to leave
to its host. These run wherever the model does.
"""

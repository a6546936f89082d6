"""Linear algebra and root finding. An eigenvalue, root or resting state is proved, or is NaN.

The fused kernel cannot call LAPACK. So all but `spectrum` has a form in plain arithmetic, and runs
wherever the model does.
"""

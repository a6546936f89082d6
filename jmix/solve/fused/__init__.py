"""The fused back end: a JAX function compiled into a vector kernel, with one member in each lane.

a Program (JAX) -> trace -> graph -> schedule -> emit, driver -> ir (text) -> native -> kernel

`check` compares a new kernel with JAX, and `identity` finds a compiled one without tracing.
"""

"""The fused back end: a JAX function compiled into a vector kernel, with one member in each lane.

tsit5 (JAX) -> trace -> graph -> emit, driver -> ir (text) -> native -> kernel
"""

"""Channel matrices: the built-in types and their power, their checks, factors and transmissions.

`table` lists the types, which `real_types` and `complex_types` draw and `power` scales. `checks`
vets a user's own matrices. `in_lanes` lays channels out for the kernels, `factors` factors
them, and `transmission` sends symbols through them.
"""

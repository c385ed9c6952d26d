"""What the user asks for, from the text of a workflow file to cells that can be computed.

`files` reads a workflow file, and `keys` checks its keys with the help of `axes` and `labels`.
`preparation` then opens the `sources` of matrices, loads the user's functions and checks
`feasibility`. Its result holds a `request`, which is the workflow as a store remembers it. `grid`
describes many cells at once, and `cell` describes a single one.
"""

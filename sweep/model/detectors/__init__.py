"""The built-in detectors. `table` lists them, and `problem` says what each is given and returns.

`linear` has the linear and the successive detectors, `search` K-best and MAP (on the search tree in
`tree`), `message_passing` EP, OAMP and AMP, and `lattice` the one that is aided by LLL reduction.
"""

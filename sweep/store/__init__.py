"""The store: a Zarr folder of results, which can be resumed, grown and merged.

A cell is one combination of the values of all axes. A box is a chunk of cells, and a block is a box
with a span of matrices. A box's tally holds its sums, from which its summary is derived.

- What a store holds: `schema`, `declared`, `layout` and `description`.
- Its numbers: `blocks`, `tallies`, `summary` and `advice`.
- Its files: `transactions`, `lock` and `shared_folder`.
- Reading: `opening`, `reader`, `results`, and `legacy` for older formats.
- Writing: `agreement`, `probes`, `overlaps`, `union` and `writer`.
"""

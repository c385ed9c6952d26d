"""The Zarr layout, safe writes and summaries."""

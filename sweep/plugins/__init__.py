"""Users' code: loading it, calling it, packing it for workers, and telling when it has changed."""

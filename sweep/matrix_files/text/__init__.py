"""Read matrices from text, as people and programs write it."""

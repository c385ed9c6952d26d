"""All that the package knows of older store formats."""

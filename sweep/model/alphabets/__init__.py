"""The values that a symbol can take: how they are named, drawn, decided on and scored."""

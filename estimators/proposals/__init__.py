"""Independent proposals for a density: where its mass lies, and whether they cover it."""

"""Quote files, recognised by their content."""

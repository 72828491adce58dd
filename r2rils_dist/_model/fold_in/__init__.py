"""New rows or columns from their entries, with the other side held fixed."""

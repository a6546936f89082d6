"""The store, opening a result, its summary and its indices."""

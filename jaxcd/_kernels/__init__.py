"""The three operations: minimise, solve on a face, and sweep."""

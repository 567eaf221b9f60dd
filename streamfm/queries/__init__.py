"""A module for each query, beside the definition that they share, the session and its batches."""

"""A module for each query, beside the definition that they quota, the session and its batches."""

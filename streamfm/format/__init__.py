"""The index file: its header, its checksummed pieces, and the codec of each section."""

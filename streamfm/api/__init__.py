"""The ways in: `opening.open_index` and `building.build_index`."""

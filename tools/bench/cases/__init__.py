"""The cases. Each is a function that takes the `Bench` and yields figures."""

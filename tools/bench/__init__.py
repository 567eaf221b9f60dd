"""The benchmark. Each module of `cases` measures one topic, and checks the answers that it timed.

`running` times processes, and `twins` runs them again with the first release. `data`, `periodic`,
`patterns` and `ours` make and cache the inputs. `peers` and `oracle` give the answers to compare
with. `report` holds the figures, and `results` saves them and prints their tables. The programs in
`drivers` are timed as processes of their own.

streamfm is used only through its command line and its public library. The one exception is the
baselines in `drivers/stepwise.py`, which run on the internals of the first release.
"""

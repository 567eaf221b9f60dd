"""The benchmark. Each module of `cases` measures one topic, and checks the answers that it timed.

`running` times processes. `data`, `sources`, `periodic`, `patterns` and `ours` make and cache the
inputs. `peers` and `oracle` give the answers to compare with. `report` makes the rows of tables,
and `results` saves them and writes them into the docs. The programs in `drivers` are timed as
processes of their own.

streamfm is used only through its command line and its public library. The one exception is the
baselines in `drivers/stepwise.py`, which run on the internals of the first release.
"""

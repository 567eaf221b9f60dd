"""The benchmark. Each module of `cases` measures one topic, and checks the answers that it timed.

`running` times processes, `data`, `patterns` and `ours` make and cache the inputs, `peers` and
`oracle` give the answers to compare with, and `report` prints the figures. The programs in
`drivers` are timed as processes of their own.
"""

"""The planner and the picking of bytes, against sets of offsets."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streamfm.storage.ranges import CONNECTION_BYTES, Medium, Ranges, plan_fetches
from tests.storage.reading import DATA, scattered

NETWORK = Medium(0.01, 100e6, 64)


def ranges_of(pairs):
    return Ranges(*np.array(pairs, np.int64).reshape(-1, 2).T)


def pairs_of(ranges):
    return list(zip(ranges.starts.tolist(), ranges.ends.tolist(), strict=True))


def offsets_in(ranges):
    return [offset for pair in pairs_of(ranges) for offset in range(*pair)]


steps = st.lists(st.tuples(st.integers(0, 200), st.integers(1, 30)), max_size=30)
some_ranges = steps.map(lambda steps: ranges_of(np.cumsum(steps)))
media = st.builds(
    Medium, st.just(1), st.integers(1, 150), st.integers(1, 9), st.none() | st.integers(151, 400)
)


@given(some_ranges, media, st.sampled_from([1, 500, 3 * CONNECTION_BYTES, 64 * CONNECTION_BYTES]))
def test_fetches_ascend_and_cover_what_is_wanted(wanted, medium, buffer):
    fetches = plan_fetches(wanted, medium, buffer)
    fetched, needed = offsets_in(fetches), set(offsets_in(wanted))
    assert fetched == sorted(set(fetched))
    assert needed <= set(fetched)
    assert all(needed.intersection(range(*pair)) for pair in pairs_of(fetches))
    assert len(fetched) <= len(needed) + medium.reach * max(0, len(wanted) - 1)


@given(some_ranges, st.integers(0, 1000), st.sampled_from([0, 1, 50, 700, 100_000]))
def test_picking(wanted, offset, length):
    block = np.frombuffer(DATA, np.uint8)[offset : offset + length]
    expected = [DATA[place] for place in offsets_in(wanted) if offset <= place < offset + length]
    assert wanted.pick(block, offset).tolist() == expected


def test_a_dense_read_is_one_fetch():
    starts = np.arange(1_000_000) * 5000
    fetches = plan_fetches(Ranges(starts, starts + 4096), NETWORK, 64 << 20)
    assert pairs_of(fetches) == [(0, starts[-1] + 4096)]


def test_a_sparse_read_uses_idle_lanes():
    fetches = plan_fetches(ranges_of(scattered(1000, 19_000_000)), NETWORK, 8 << 20)
    assert 8 < len(fetches) <= NETWORK.connections(8 << 20)


def test_distant_ranges_are_fetched_alone():
    pairs = [(start, start + 10) for start in range(0, 1 << 40, 1 << 33)]
    assert pairs_of(plan_fetches(ranges_of(pairs), NETWORK, 8 << 20)) == pairs


def test_stripes_need_room_for_two():
    medium, wanted = Medium(1, 1, 8, stripe=100), ranges_of([(5, 250)])
    assert pairs_of(plan_fetches(wanted, medium, 199)) == [(5, 250)]
    assert pairs_of(plan_fetches(wanted, medium, 200)) == [(5, 105), (105, 205), (205, 250)]

"""The quicker way of compiling gives the types and the values that numba's own way gives."""

import itertools

import numba
import numpy as np
import pytest

from streamfm.compiler import IS_KNOWN_NUMBA, compiled
from streamfm.jit import inline


def builtins(a, b):
    return min(a, b), max(a, b), int(a), min(a, 3), max(0, a, b), a - b, a < b


@pytest.mark.parametrize(
    "kinds",
    [(np.int64, np.int64), (np.uint8, np.int64), (np.uint64, np.uint64), (np.bool_, np.float64)],
)
def test_builtins_and_operators_are_those_of_numba(kinds):
    ours, theirs = compiled(builtins, _nrt=False), numba.njit(builtins)
    values = np.array([0, 1, 5, 255, -1, -(1 << 63), (1 << 63) - 1])
    for a, b in itertools.product(*(values.astype(kind) for kind in kinds)):
        assert ours(a, b) == theirs(a, b)
    assert ours.nopython_signatures == theirs.nopython_signatures


@pytest.mark.skipif(not IS_KNOWN_NUMBA, reason="this numba compiles in its own way")
def test_a_helper_is_translated_once_for_all_constants():
    twice = inline(lambda value: 2 * value)
    assert compiled(lambda value: twice(1) + twice(20) + twice(value))(300) == 642
    assert twice.signatures == [(numba.int64,)]


def test_a_helper_can_print(capsys):
    show = inline(lambda value: print(value + 1))
    compiled(lambda value: show(value), _nrt=False)(41)
    assert capsys.readouterr().out == "42\n"

"""Tests of fields against `Decimal` and `fnmatch`, and what a manifest can tell of them."""

import operator
import pickle
import random
import re
from decimal import Decimal
from fnmatch import fnmatchcase

import pytest

from streamfm.arrays import Strings
from streamfm.errors import CountOnlyError, UsageError
from streamfm.format.ordering import extremes
from streamfm.format.where import Test, check_fields

ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,9})?")
ODD = ["", "0", "-0.0", "1e3", "1000", "1e", ".", "nan", "9007199254740993", "9007199254740992"]


def naive(test, value):
    """Whether one value, a string, passes."""
    if test.operator not in ORDERS:
        return fnmatchcase(value, test.value) == (test.operator == "=")
    sides = [value, test.value]
    if all(map(NUMBER.fullmatch, sides)):
        return ORDERS[test.operator](*map(Decimal, sides))
    return value != "" and ORDERS[test.operator](*(side.encode() for side in sides))


def word(rng, letters):
    text = "".join(rng.choices(letters, k=rng.choice([1, 1, 2, 3, 5, 12])))
    return rng.choice(ODD) if rng.random() < 0.15 else text


@pytest.mark.parametrize("seed", range(10))
def test_generated_tests_and_values(seed):
    rng, ruled_out = random.Random(seed), 0
    for _ in range(500):
        letters = rng.choice(["ab", "0012.", "019.-+e", "aé1"])
        values = [word(rng, letters) for _ in range(rng.choice([1, 2, 5, 30]))]
        values = [value for value in values for _ in range(rng.choice([1, 1, 9]))]
        sign = rng.choice(["=", "!=", *ORDERS])
        wildcards = "" if sign in ORDERS else rng.choice(["", "**", "*?", "[]!"])
        test = Test("f", sign, word(rng, letters + wildcards) or "*")
        packed, expected = Strings.of(v.encode() for v in values), [naive(test, v) for v in values]
        assert test.passes(packed).tolist() == expected, (test, values)
        may_pass = test.may_pass(extremes(packed))
        assert may_pass == any(expected) if sign in ORDERS else may_pass >= any(expected), test
        ruled_out += sign == "=" and not may_pass
    assert ruled_out > 10


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("a=b=c", ("a", "=", "b=c")),
        ("a b!=", ("a b", "!=", "")),
        ("date >= 2020", ("date", ">=", "2020")),
        ("tag=<none>", ("tag", "=", "<none>")),
        ("day>2024_01_31", ("day", ">", "2024_01_31")),
        ("a= b", ("a", "=", " b")),
    ],
)
def test_parsing(text, parts):
    assert {pickle.loads(pickle.dumps(Test.parse(text)))} == {Test(*parts)}


@pytest.mark.parametrize("text", ["", "a", "=b", "a<", "a==b", "a=>2020", "a<>b", "a=\ud800", 5])
def test_a_malformed_test_is_refused(text):
    with pytest.raises(UsageError, match="--where"):
        Test.parse(text)


@pytest.mark.parametrize("number", ["1,000", "1_000", "-12 345.5", "0,5", " 5", "5 "])
def test_a_number_that_would_be_compared_as_text_is_refused(number):
    with pytest.raises(UsageError, match="no separators or spaces"):
        Test.parse(f"n>{number}")
    assert Test.parse(f"n={number}").value == number


def test_an_unknown_field_is_refused_with_those_there_are():
    check_fields(["record"], ["record", "species"], "x.sfm")
    with pytest.raises(UsageError, match=r"no field 'specie', only record, species; did you mean"):
        check_fields(["specie"], ["record", "species"], "x.sfm")
    with pytest.raises(CountOnlyError):
        check_fields(["record"], [], "x.sfm")

import pytest

from lsdf_stream.errors import InputError
from lsdf_stream.formats.options import Conventions
from lsdf_stream.formats.tags.quality import is_good

GOOD = [None, "", " GOOD ", "Valid, Telemetered", [], {"iv": False, "nt": 0, "sb": False}, {"valid": True}]
SUBSTITUTED = [
    "Good, Substituted",
    "Manually entered",
    "GoodLocalOverride",
    ["SB"],
    {"iv": False, "sb": True},
    {"validity": "VALID", "currentSource": "ENTERED"},
]
BAD = [
    "Bad_CommunicationError",
    "Uncertain",
    "I/O Timeout",
    "IV|SB",
    "NOT_VALID",
    {"not_topical": True},
    {"valid": False},
    {"validity": "HELD", "currentSource": "TELEMETERED"},
]


@pytest.mark.parametrize(
    ("codes", "verdicts"), [(GOOD, [True, True]), (SUBSTITUTED, [True, False]), (BAD, [False, False])]
)
def test_the_usual_words_and_flags_are_understood(codes, verdicts):
    for code in codes:
        assert [is_good(code, Conventions(accept_substituted=a)) for a in (True, False)] == verdicts, code


@pytest.mark.parametrize("code", [0, 192, "0", True, "purple", {"code": 0}, {"iv": False, "xy": False}])
def test_a_code_without_a_common_meaning_is_not_guessed(code):
    with pytest.raises(InputError, match="list the codes that are good"):
        is_good(code, Conventions())


def test_listed_codes_match_as_text_or_as_numbers_and_nothing_else_does():
    listed = Conventions(good_quality=("192", "Fine", "false"))
    assert all(is_good(code, listed) for code in (192, 192.0, " 192", "FINE", False))
    assert not any(is_good(code, listed) for code in (0, "good", None, True))


def test_a_list_of_codes_cannot_also_exclude_substituted_values():
    with pytest.raises(InputError, match="alone decides"):
        Conventions(good_quality=("192",), accept_substituted=False)

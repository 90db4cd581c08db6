import pytest
from pydantic import ValidationError

from tests.support.feed import site

SPARKPLUG = {"format": "sparkplug", "tag": "P", "topic": "spBv1.0/g/+/n/d"}


@pytest.mark.parametrize(
    ("feed", "complaint"),
    [
        ({"topic": "a/+"}, "set count"),
        ({"topic": "a/b+"}, "whole level"),
        ({"topic": "#/a"}, "come last"),
        ({"topic": ""}, "not empty"),
        ({"topic": "$share/g/a"}, "shared subscription"),
        ({"count": 4}, "need a wildcard"),
        ({"topic": "+", "count": 1, "turbines": {"a": 1}}, "takes the place"),
        ({"format": "kepware"}, "tag is required"),
        ({"tag": "P"}, "tag needs a format"),
        ({"value": "Active Power"}, "double quotes"),
        ({"value": "mean(a)"}, "no function mean"),
        ({"value": "sum(a, b)"}, "sum"),
        ({"hold": "long"}, "not a duration"),
        ({"unit": "m/s"}, "not a unit of power"),
        ({"unit": "kWh", "measures": "available"}, "not a unit of available"),
        ({"measures": "wind_speed"}, "no input measures"),
        ({"request_rebirth": True}, "is for format"),
        (SPARKPLUG | {"topic": "spBv1.0/#"}, "GROUP"),
        (SPARKPLUG | {"value": "v"}, "for JSON formats"),
    ],
)
def test_a_mistaken_input_is_explained(feed, complaint):
    with pytest.raises(ValidationError, match=complaint):
        site({"topic": "p", **feed})


@pytest.mark.parametrize(
    ("inputs", "settings", "complaint"),
    [
        ([], {"timezone": "Europe"}, "not a time zone"),
        ([], {"timezone": "../etc"}, "not a time zone"),
        ([], {"period": "7min"}, "divide the step"),
        ([], {"period": "1min", "readings": "samples"}, "period is for"),
        ([], {"outages": {"topic": "plan/+"}}, "one sender's list would replace"),
        ([], {"outages": {"topic": "plan/#"}}, "one sender's list would replace"),
        ([], {"grace": "2h"}, "stale_after"),
        ([], {"max_jump": "10min"}, "two steps"),
        ([{"topic": "p", "stamped": "end"}], {"readings": "samples"}, "stamped applies only"),
        ([{"topic": "p"}, {"topic": "p"}], {}, "counted twice"),
        ([{"topic": "a", "capacity_kw": 8200}, {"topic": "b"}], {}, "nothing is left for input 2"),
        ([{"topic": "p", "measures": "power"}], {"quantity": "wind_speed"}, "no use for power"),
    ],
)
def test_a_mistaken_feed_is_explained(inputs, settings, complaint):
    with pytest.raises(ValidationError, match=complaint):
        site(*inputs, **settings)


def test_capacities_that_are_not_stated_share_the_rest():
    feed = site({"topic": "a", "capacity_kw": 4200}, {"topic": "b/+", "count": 2})
    assert feed.capacities("power") == [4200, 2000, 2000]

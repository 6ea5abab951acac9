"""What `check` says of the records that it samples."""


def test_exposures_that_make_no_unit_are_counted_apart(kit):
    kit.topic()
    exposures = [("u1", "a"), ("u2", "off"), ("u3", "off"), ("undefined", "b")]
    kit.produce({"user": user, "arm": arm} for user, arm in exposures)
    settings = {"arms": ["a", "b"], "horizon": 9, "split": "even", "unit": "user"}
    settings |= {"reward_window": "1d", "metrics": {"sales": {"value": "amount"}}}
    shown = kit.run(kit.config({"checkout": settings}), name="check")
    assert "1 exposure(s) for 'checkout', such as user 'u1', arm 'a'" in shown
    assert "2 flag call(s) for users outside the experiment" in shown
    assert "1 exposure(s) with no id" in shown

    misnamed = kit.config({"checkout": settings | {"unit": "visitor"}})
    assert "No exposure for 'checkout' has an id" in kit.run(misnamed, name="check", code=1)

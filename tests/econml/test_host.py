import econml

from tests.private_names import missing_from, used_elsewhere


def test_the_host_still_has_every_private_name_that_is_used():
    assert missing_from(econml) == [], "EconML has changed: update econml/_host.py"


def test_they_have_one_home():
    assert used_elsewhere(econml) == {}

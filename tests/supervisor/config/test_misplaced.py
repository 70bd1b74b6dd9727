import pytest

from supervisor.config.errors import ConfigError
from supervisor.config.loading import parse
from tests.live import station


@pytest.mark.parametrize(
    ("before", "line", "remedy"),
    [
        ("im =", "lease = 2", "supervision.lease, in the table [supervision]"),
        ("im =", "tmax = 2", "points.NAME.tmax"),
        ("tmax =", 'listen = "a:1"', "points.W1.sci.listen"),
        ("travel =", "tmax = 2", "points.W1.tmax"),
        ("listen =", 'interlocking = "A"', "at the top of the file, before the first table, or"),
        ("tmax =", "t_max = 2", 'Did you mean "tmax"?'),
        ("travel =", "poll = 1", "Choose from"),
    ],
)
def test_a_key_in_the_wrong_table_points_to_the_right_one(before, line, remedy):
    with pytest.raises(ConfigError, match="unknown key") as raised:
        parse(station().replace(before, f"{line}\n{before}", 1))
    assert remedy in str(raised.value)

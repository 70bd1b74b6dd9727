import contextlib
import re
from pathlib import Path

import pytest

import pointsman
from supervisor.config.loading import parse
from tests.live import PATIENCE, on_free_ports
from tests.modules import serving

EXAMPLES = sorted((Path(__file__).parent.parent / "configs").glob("*.toml"))


def with_wide_lease(text):
    """A busy test machine may pause a node for longer than the default lease."""
    text = re.sub(r"(?m)^lease\b.*", "", text)
    text += "" if "[supervision]" in text else "\n[supervision]"
    return text.replace("[supervision]", "[supervision]\nlease = 2\n")


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_every_example_runs_and_throws_every_point(example, config, cli):
    copy = config(example.read_text(encoding="utf-8"))
    assert cli("keys", copy).code == 0
    code, _, warnings = cli("check", copy)
    assert (code, warnings) == (0, "")
    text = with_wide_lease(on_free_ports(example.read_text(encoding="utf-8")))
    text = text.replace('driver = "modbus"', 'driver = "modbus"\ntimeout = 1')
    field = serving(parse(text)) if "modbus" in text else contextlib.nullcontext()
    with field, pointsman.Station(config(text)) as station:
        links = {point: station.interlocking(point) for point in station.status()["points"]}
        targets = {p: "left" if link.position == "right" else "right" for p, link in links.items()}
        for point, link in links.items():
            link.command(targets[point])
        for point, link in links.items():
            link.wait_position(targets[point], PATIENCE)
            station.wait(point, state="OPERATIONAL", position=targets[point], reason=None)
    assert "FALLBACK_MODE" not in station.log

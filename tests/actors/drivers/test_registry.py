"""The manual's example driver, installed through its entry point."""

import re
from pathlib import Path

import pointsman
from tests import stations
from tests.live import until

MANUAL = Path(__file__).parents[3] / "docs/drivers.md"


def test_the_manuals_driver_throws_a_point(tmp_path, monkeypatch, config):
    section = MANUAL.read_text().partition("## Adding a driver")[2]
    code, entry, machine = re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)
    (tmp_path / "file_driver.py").write_text(code)
    (info := tmp_path / "file_driver-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: file-driver\nVersion: 1\n")
    entry_points = entry.replace("project.entry-points.", "").replace('"', "")
    (info / "entry_points.txt").write_text(entry_points)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pm1").mkdir()
    (tmp_path / "pm1/left").touch()
    top = stations.head(lease=5) + stations.point("W1")

    with pointsman.Station(config(top + machine)) as station:
        interlocking = station.interlocking("W1")
        interlocking.command("right")
        (tmp_path / "pm1/left").unlink()
        station.wait("W1", moving="right", position="no_end_position")
        until(lambda: (tmp_path / "pm1/motor").read_text() == "right")
        (tmp_path / "pm1/right").touch()
        interlocking.wait_position("right")
        until(lambda: (tmp_path / "pm1/motor").read_text() == "off")

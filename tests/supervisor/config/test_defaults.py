import copy
import random

import pytest
import tomli_w

from pointsman.lab.chaos.layout import lay_out
from pointsman.operation.relocation import Relocation
from supervisor.config.changes import changed_points, describe_changes
from supervisor.config.checksums import csns, css
from supervisor.config.errors import ConfigError
from supervisor.config.loading import load, parse
from supervisor.config.model import Simulation

STATION = """\
im = "DB"
interlocking = "IXL1"

[defaults.point]
tmax = 8
sci.link = "rasta"
sci.peer_id = 0x60
sci.channels = [{ listen = "127.0.0.1:7410", peer = "127.0.0.1:7510" }]

[defaults.machine]
debounce = 0.03
poll = 0.02

[modules.A1]
address = "10.0.0.5"
profile = "wago-750"

[points.W1]
sci.id = 1
[points.W1.machines.PM1]
module = "A1"
coils = { left = 0, right = 1 }
inputs = { left = 0, right = 1 }

[points.W2]
sci.id = 2
[points.W2.machines.PM1]
module = "A1"
coils = { left = 2, right = 3 }
inputs = { left = 2, right = 3 }

[points.W3]
tmax = 6
sci = { link = "tcp", listen = "127.0.0.1:7411" }
machines.PM1.driver = "sim"
"""


def edit(*changes):
    text = STATION
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new, 1)
    return text


def checksums(station):
    return {name: (css(point), csns(point, station)) for name, point in station.points.items()}


def random_station(chance):
    """Return the tables of a station that has no defaults and no modules."""
    pick = chance.choice
    modules = [
        {
            "address": f"10.0.0.{n}",
            "timeout": pick([0.05, 0.1]),
            "node": pick(["a", "b"]),
            **pick([{}, {"profile": "wago-750"}]),
        }
        for n in range(1, 4)
    ]
    points = {}
    for p in range(chance.randint(1, 5)):
        machines = {}
        for m in range(chance.randint(1, 3)):
            n = (p * 3 + m) * 2
            wires = {"left": n, "right": n + 1}
            modbus = {"driver": "modbus", "coils": wires, "inputs": dict(wires), **pick(modules)}
            sim = {"driver": "sim", "travel": pick([1, 2]), "node": pick(["a", "b"])}
            machines[f"PM{m}"] = pick([modbus, sim]) | {"debounce": pick([0.02, 0.05])}
        rasta = {
            "link": "rasta",
            "id": p + 1,
            "peer_id": pick([0x60, 0x61]),
            "channels": [{"listen": f"127.0.0.1:{7500 + p}", "peer": "127.0.0.1:7600"}],
        }
        tcp = {"link": "tcp", "listen": f"127.0.0.1:{7410 + p}"}
        sci = pick([rasta, tcp]) | {"pdi_version": pick([1, 2])}
        points[f"W{p}"] = {"tmax": pick([8, 9]), "sci": sci, "machines": machines}
    nodes = {"a": {"address": "127.0.0.1:7400"}, "b": {"address": "127.0.0.1:7401"}}
    return {"im": "DB", "interlocking": "I", "nodes": nodes, "points": points}


def hoist(tables, chance):
    """Make defaults of some keys of one table, and take them out of the tables that agree."""
    defaults = {}
    for key, value in list(chance.choice(tables).items()):
        if key in ("sci", "machines", "module", "profile") or chance.random() < 0.3:
            continue
        defaults[key] = copy.deepcopy(value)
        for table in tables:
            if table.get(key) == value:
                del table[key]
            elif isinstance(value, dict) and key in table:
                table[key] = {k: v for k, v in table[key].items() if value.get(k) != v}
    return defaults


def said_once(full, chance):
    tables = copy.deepcopy(full)
    points = list(tables["points"].values())
    machines = [machine for point in points for machine in point["machines"].values()]
    modules = tables["modules"] = {}
    for machine in machines:
        if machine["driver"] == "modbus" and chance.random() < 0.7:
            keys = [key for key in ("address", "timeout", "node", "profile") if key in machine]
            name = machine["module"] = f"at {machine['address']}"
            modules[name] = {key: machine.pop(key) for key in keys}
            del machine["driver"]
    tables["defaults"] = {
        "point": hoist(points, chance) | {"sci": hoist([each["sci"] for each in points], chance)},
        "machine": hoist(machines, chance),
    }
    return tables


@pytest.mark.parametrize("seed", range(100))
def test_a_file_means_the_same_as_that_file_written_out_in_full(seed):
    chance = random.Random(seed)
    tables = random_station(chance)
    full = parse(tomli_w.dumps(tables))
    short = parse(tomli_w.dumps(said_once(tables, chance)))
    assert checksums(short) == checksums(full)
    assert short == full
    assert [each.table for each in short.machines] == [each.table for each in full.machines]


def test_own_keys_win_over_the_module_and_the_module_over_the_defaults():
    text = edit(
        "poll = 0.02",
        'poll = 0.02\nunit = 2\ndriver = "sim"',
        "[modules.A1]",
        "[modules.A1]\npoll = 0.03\nunit = 3",
        'module = "A1"',
        'module = "A1"\nunit = 4',
    )
    first, second, _ = parse(text).machines
    assert (first.driver, first.settings.poll, first.settings.unit) == ("modbus", 0.03, 4)
    assert second.settings.unit == 3


def test_a_detector_passes_over_default_outputs():
    text = edit(
        "poll = 0.02",
        "coils = { left = 0, right = 1 }",
        "coils = { left = 0, right = 1 }\ninputs",
        "inputs",
    )
    text += 'machines.D = { module = "A1", drives = false, inputs = { left = 8, right = 9 } }\n'
    driving, *_, detector = parse(text).machines
    assert driving == parse(STATION.replace("poll = 0.02", "")).machines[0]
    assert detector.settings.coils is None


def test_machines_in_the_defaults_of_points_come_first():
    text = edit("tmax = 8", 'tmax = 8\nmachines.PM0.driver = "sim"')
    assert [machine.name for machine in parse(text).points["W2"].machines] == ["PM0", "PM1"]


def test_a_changed_default_reaches_only_the_points_that_take_it():
    old = parse(STATION)
    new = parse(edit("tmax = 8", "tmax = 9"))
    assert changed_points(old, new) == ["W1", "W2"]
    assert describe_changes(old, new) == [f"points.W{n}.tmax: 8 becomes 9" for n in (1, 2)]


@pytest.mark.parametrize("table", ["[modules.A1]", "[defaults.machine]"])
def test_a_profile_file_is_taken_into_the_text(tmp_path, table):
    channels = {"coils": {"coil": 100, "count": 8}, "inputs": {"input": 0, "count": 8}}
    (tmp_path / "own.toml").write_text(tomli_w.dumps(channels))
    path = tmp_path / "station.toml"
    path.write_text(edit('profile = "wago-750"', "", table, f'{table}\nprofile = "own.toml"'))
    assert parse(load(path).text).machines[1].settings.coils.left == 102


def test_free_ports_keep_a_shared_address_shared(tmp_path):
    moved = parse(Relocation().of(STATION, tmp_path))
    one, other = (moved.points[name].sci.channels for name in ("W1", "W2"))
    assert one == other != parse(STATION).points["W1"].sci.channels
    assert moved.machines == parse(STATION).machines


def test_a_simulation_has_the_checksums_of_the_real_station():
    station = parse(STATION, simulation=Simulation())
    assert {machine.driver for machine in station.machines} == {"sim"}
    assert checksums(station) == checksums(parse(STATION))


def test_chaos_keeps_what_the_defaults_say(tmp_path):
    point = lay_out(parse(STATION), tmp_path, only=["W2"]).wired.points["W2"]
    assert (point.tmax, point.sci.peer_id, point.machines[0].motion.debounce) == (8, 0x60, 0.03)


def test_what_defaults_may_add_has_a_bound(monkeypatch):
    monkeypatch.setattr("supervisor.config.defaults.MAX_COPIED", 20)
    with pytest.raises(ConfigError, match="more than the limit of 20 values"):
        parse(STATION)


def test_a_module_with_a_space_in_its_name_is_not_taken_for_another():
    text = STATION.replace('module = "A1"', 'module = "A1 "', 1)
    with pytest.raises(ConfigError, match="no spaces at its ends"):
        parse(text + '[modules."A1 "]\naddress = "10.0.0.6"\n')

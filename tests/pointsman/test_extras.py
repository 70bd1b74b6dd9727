"""`check` on a host that lacks an extra."""

import sys

import pytest

from tests import stations
from tests.live import station
from tests.pointsman.test_grpc import on_grpc

ON_GPIO = stations.machine("W1", "PM3", stations.gpio())


@pytest.mark.parametrize(
    ("extra", "module", "text"),
    [
        ("grpc", "grpc", on_grpc((100, 101))),
        ("gpio", "gpiod", station() + ON_GPIO),
        ("opcua", "asyncua", station() + '[maintenance]\nopcua = "127.0.0.1:4840"\n'),
    ],
    ids=["grpc", "gpio", "opcua"],
)
def test_check_warns_of_an_extra_that_is_needed_and_missing(
    config, cli, monkeypatch, extra, module, text
):
    monkeypatch.setitem(sys.modules, module, None)
    assert "pip install" not in cli("check", config(station())).err
    code, _, err = cli("check", config(text))
    assert (code, err.count(f"pip install 'pointsman[{extra}]'")) == (0, 1)

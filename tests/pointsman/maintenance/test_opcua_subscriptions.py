"""A subscription belongs to the session that made it, also across a restart of the server."""

import asyncio
import contextlib

import pytest
from asyncua import ua

from pointsman.maintenance.opcua import serve
from tests.live import station
from tests.pointsman.maintenance.test_opcua import Viewer, snapshot_of

pytestmark = pytest.mark.slow


@contextlib.contextmanager
def two_clients():
    snapshot = snapshot_of(station())
    with asyncio.Runner() as runner:
        server = serve(snapshot)
        runner.run(server.__aenter__())
        viewers = Viewer(runner, snapshot), Viewer(runner, snapshot)
        for viewer in viewers:
            assert viewer.connect(snapshot.station.maintenance.opcua)
        yield viewers
        for viewer in viewers:
            runner.run(viewer.client.disconnect())
        runner.run(server.__aexit__(None, None, None))


@pytest.fixture(scope="module")
def clients():
    with two_clients() as viewers:
        yield viewers


def transfer(session, number):
    params = ua.TransferSubscriptionsParameters(SubscriptionIds=[number])
    return session.transfer_subscriptions(params)


REQUESTS = {
    "transfer": transfer,
    "delete": lambda session, n: session.delete_subscriptions([n]),
    "pause": lambda session, n: session.set_publishing_mode(
        ua.SetPublishingModeParameters(PublishingEnabled=False, SubscriptionIds=[n])
    ),
    "modify": lambda session, n: session.update_subscription(
        ua.ModifySubscriptionParameters(SubscriptionId=n)
    ),
    "republish": lambda session, n: session.republish(n, 1),
    "add items": lambda session, n: session.create_monitored_items(
        ua.CreateMonitoredItemsParameters(SubscriptionId=n)
    ),
    "modify items": lambda session, n: session.modify_monitored_items(
        ua.ModifyMonitoredItemsParameters(SubscriptionId=n)
    ),
    "disable items": lambda session, n: session.set_monitoring_mode(
        ua.SetMonitoringModeParameters(SubscriptionId=n, MonitoredItemIds=[112])
    ),
    "delete items": lambda session, n: session.delete_monitored_items(
        ua.DeleteMonitoredItemsParameters(SubscriptionId=n, MonitoredItemIds=[112])
    ),
}


def answer(viewer, request, number):
    try:
        (result,) = viewer.run(request(viewer.client.uaclient.session, number))
    except ua.UaStatusCodeError as error:
        return ua.StatusCode(error.code).name
    return getattr(result, "StatusCode", result).name


@pytest.mark.parametrize("name", REQUESTS)
def test_another_session_cannot_touch_a_subscription(clients, name):
    owner, other = clients
    owner.report("left", "left")
    owner.expect({"StatusPositionLeft": 1})
    values = owner.values_of("StatusPositionLeft")
    number = owner.subscriptions[-1].subscription_id
    assert answer(other, REQUESTS[name], number) == "BadSubscriptionIdInvalid"
    owner.report("right", "right")
    owner.until(lambda: values == [0])


def test_a_session_that_returns_keeps_its_own_subscription(clients):
    owner, _ = clients
    owner.report("left", "left")
    owner.expect({"StatusPositionLeft": 1})
    values = owner.values_of("StatusPositionLeft")
    number = owner.subscriptions[-1].subscription_id
    assert answer(owner, transfer, number) == "Good"
    assert answer(owner, lambda session, n: session.republish(n, 999), number) == (
        "BadMessageNotAvailable"
    )
    owner.report("right", "right")
    owner.until(lambda: values == [0])


def test_numbers_do_not_start_again_with_the_server():
    numbers = []
    for _ in range(2):
        with two_clients() as (viewer, _):
            viewer.values_of("Identification")
            numbers.append(viewer.subscriptions[0].subscription_id)
    assert numbers[0] != numbers[1]

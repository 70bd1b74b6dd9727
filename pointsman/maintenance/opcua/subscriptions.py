"""Keeps each subscription to the session that made it (OPC UA Part 4, 5.13).

asyncua numbers subscriptions alike at every start, and lets any session use any number. A client
that returns after a restart would then take over the subscription of one that came back earlier.
"""

import secrets
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.server.internal_session import InternalSession
from asyncua.ua.status_codes import StatusCodes

from pointsman.maintenance.opcua.events import honour_subtypes
from pointsman.maintenance.opcua.ranges import honour_ranges

_FASTEST_MS = 10.0
_NO_SUBSCRIPTION = ua.IntegerId(0)


class SubscribingSession(InternalSession):
    """A session to which the subscriptions of other sessions do not exist.

    None is transferred to another session. Its client subscribes anew, and so gets current values.
    """

    async def create_subscription(
        self, params: ua.CreateSubscriptionParameters, *arguments: Any, **options: Any
    ) -> ua.CreateSubscriptionResult:
        """Create a subscription with a random id, and an interval of at least 10 ms.

        With an interval of 0, asyncua publishes inside our writes, and its errors spoil them.
        """
        params.RequestedPublishingInterval = max(_FASTEST_MS, params.RequestedPublishingInterval)
        service = self.subscription_service
        service._sub_id_counter = self._unused_id() - 1
        result = await super().create_subscription(params, *arguments, **options)
        honour_ranges(service.subscriptions[result.SubscriptionId].monitored_item_srv)
        return result

    async def close_session(self, delete_subs: bool = True) -> None:
        """Delete the subscriptions even if the client asks to keep them: nobody could use them."""
        await super().close_session(delete_subs=True)

    async def transfer_subscriptions(  # type: ignore[override]
        self, params: ua.TransferSubscriptionsParameters, callback: Callable[..., Any]
    ) -> list[ua.TransferResult]:
        params.SubscriptionIds = self._only_own(params.SubscriptionIds)
        return await super().transfer_subscriptions(params, callback)

    async def delete_subscriptions(self, ids: list[int]) -> list[ua.StatusCode]:
        return await super().delete_subscriptions([*self._only_own(ids)])

    async def set_publishing_mode(
        self, params: ua.SetPublishingModeParameters
    ) -> list[ua.StatusCode]:
        params.SubscriptionIds = self._only_own(params.SubscriptionIds)
        return await super().set_publishing_mode(params)

    def publish(
        self, acks: Iterable[ua.SubscriptionAcknowledgement] | None = None
    ) -> tuple[int, list[ua.StatusCode]]:
        if not any(map(self._owns, self.subscription_service.subscriptions)):
            raise ServiceError(StatusCodes.BadNoSubscription)
        return super().publish(
            ack if self._owns(ack.SubscriptionId) else replace(ack, SubscriptionId=_NO_SUBSCRIPTION)
            for ack in acks or ()
        )

    def republish(self, params: ua.RepublishParameters) -> ua.NotificationMessage:
        """Send a message again, or refuse. asyncua's empty answer makes clients keep asking."""
        self._require_own(params.SubscriptionId)
        message = super().republish(params)
        if not message.NotificationData:
            raise ServiceError(StatusCodes.BadMessageNotAvailable)
        return message

    def modify_subscription(
        self, params: ua.ModifySubscriptionParameters
    ) -> ua.ModifySubscriptionResult:
        self._require_own(params.SubscriptionId)
        return super().modify_subscription(params)

    async def create_monitored_items(
        self, params: ua.CreateMonitoredItemsParameters
    ) -> list[ua.MonitoredItemCreateResult]:
        self._require_own(params.SubscriptionId)
        results = await super().create_monitored_items(params)
        subscription = self.subscription_service.subscriptions[params.SubscriptionId]
        honour_subtypes(subscription.monitored_item_srv)
        return results

    async def modify_monitored_items(
        self, params: ua.ModifyMonitoredItemsParameters
    ) -> list[ua.MonitoredItemModifyResult]:
        self._require_own(params.SubscriptionId)
        return await super().modify_monitored_items(params)

    async def set_monitoring_mode(
        self, params: ua.SetMonitoringModeParameters
    ) -> list[ua.StatusCode]:
        self._require_own(params.SubscriptionId)
        return await super().set_monitoring_mode(params)

    async def delete_monitored_items(
        self, params: ua.DeleteMonitoredItemsParameters
    ) -> list[ua.StatusCode]:
        self._require_own(params.SubscriptionId)
        return await super().delete_monitored_items(params)

    def _unused_id(self) -> int:
        """Draw an id, so that one from before a restart is not confused with a new one."""
        while True:
            number = 1 + secrets.randbelow(2**31 - 1)
            if number not in self.subscription_service.subscriptions:
                return number

    def _owns(self, number: int) -> bool:
        subscription = self.subscription_service.subscriptions.get(number)
        return subscription is not None and subscription.session_id == self.session_id

    def _only_own(self, numbers: Iterable[int] | None) -> list[ua.IntegerId]:
        return [ua.IntegerId(n) if self._owns(n) else _NO_SUBSCRIPTION for n in numbers or ()]

    def _require_own(self, number: int) -> None:
        if not self._owns(number):
            raise ServiceError(StatusCodes.BadSubscriptionIdInvalid)

"""The names of rclpy that have moved between Humble and Rolling."""

try:
    from rclpy.event_handler import PublisherEventCallbacks, SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import (  # type: ignore[no-redef, unused-ignore]
        PublisherEventCallbacks,
        SubscriptionEventCallbacks,
    )

__all__ = ["PublisherEventCallbacks", "SubscriptionEventCallbacks"]

"""MQTT topics. They only route and let the broker limit access: signatures say who spoke."""


def topic(sender: str, recipient: str) -> str:
    return f"framefree/{sender}/to/{recipient}"


def inbox_filter(recipient: str) -> str:
    return topic("+", recipient)

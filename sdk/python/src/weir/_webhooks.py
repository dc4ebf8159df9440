"""Checking that a webhook came from Weir."""

import hmac


def verify_webhook(*, secret: str, body: bytes, signature: str | None) -> bool:
    """Say whether `signature`, the X-Weir-Signature header, signs the raw `body`.

    It takes constant time. An empty secret verifies nothing.
    """
    if not secret or not signature or not signature.isascii():
        return False
    expected = "v1=" + hmac.new(secret.encode(), body, "sha256").hexdigest()
    return hmac.compare_digest(expected, signature)

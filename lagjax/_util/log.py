"""The `lagjax` logger: each step at INFO, and each failure with its traceback at ERROR."""

import logging

from lagjax._util.errors import describe

logger = logging.getLogger("lagjax")
# A failure is in its result already, so nothing is printed unless the caller sets up logging.
logger.addHandler(logging.NullHandler())


def failed(instance: str, error: Exception) -> str:
    """Log the error with its traceback. Returns the line for a result's `message`."""
    message = describe(error)
    logger.error("%s failed: %s", instance, message, exc_info=error)
    return message

"""Sizes past which input is refused."""

MAX_MESSAGE_BYTES = 4 * 1024 * 1024
MAX_BATCH = 1024
MAX_TEXT = 256  # characters in a customer id, purchase id, refund id or category
MAX_TOKEN = 3072  # the longest names and customer id fit
MAX_FEATURES = 2000
MAX_ARMS = 16
MAX_BUNDLE_BYTES = 256 * 1024 * 1024
CHUNK_BYTES = 1024 * 1024

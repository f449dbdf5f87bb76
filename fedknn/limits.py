"""Bounds on what one request can cost. docs/operations.md lists them for users."""

MAX_K = 100_000
MAX_DIMENSIONS = 8192
MAX_BATCH_POINTS = 1024
MAX_BATCH_CANDIDATES = 2**17  # points x k
MAX_BATCH_VALUES = 2**18  # points x dimensions
MAX_REQUEST_BYTES = 4 * 2**20
MAX_REPLY_BYTES = 32 * 2**20
MAX_ROUNDS = 256
MAX_FILTERS = 32
MAX_SHELLS = 32
MAX_TIMES = 100  # on a survival curve
MAX_TEXT_BYTES = 200  # a category or a label
MAX_CODES = 1000  # in one list
MAX_CODE_BYTES = 32
MAX_PREFIXES = 8
MAX_STREAMS_PER_CLIENT = 32
MAX_HELD_PER_CLIENT = 2**20  # the weight of its open batches together; see questions.batch_weight
MAX_IDLE_SECONDS = 120.0
MAX_WAITING_SECONDS = 900.0  # idle, within the deadline that the caller has set
MAX_PRIVATE_SECONDS = 600.0  # a private reply's deadline, before `deadline_factor`
MAX_FREE_RETRIES = 16
MAX_POINT_FILE_BYTES = 4 * 2**20
MAX_CONFIG_BYTES = 4 * 2**20

# Together these keep every gap, and its square, finite in float64.
MAX_MAGNITUDE = 1e100
MIN_SCALE = 1e-50
MAX_SCALE = 1e50
MAX_MINKOWSKI_P = 100

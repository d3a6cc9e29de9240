"""The names that both ends use on the wire."""

MODEL_PATH, TAIL_PATH, PROBE_PATH = "/v1/model", "/v1/tail", "/v1/probe"
HEALTH_PATH, METRICS_PATH = "/healthz", "/metrics"
FINGERPRINT_HEADER, SETTINGS_HEADER = "Splitplan-Fingerprint", "Splitplan-Settings"
SERVER_MS_HEADER, QUEUE_MS_HEADER = "Splitplan-Server-Ms", "Splitplan-Queue-Ms"
DEADLINE_HEADER = "Splitplan-Deadline-Ms"  # the time that a request has left when it is sent
DEVICE_HEADER = "Splitplan-Device"  # any name that tells devices at one address apart
SHED_HEADER = "Splitplan-Shed"  # on a 503 from a server that is well, but overloaded: why it refuses
SHED_SHARE_HEADER = "Splitplan-Shed-Share"  # on an answer: how many of the last requests were refused for the load
BATCH_HEADER = "Splitplan-Batch"  # how many requests were computed together
ENDED_HEADER = "Splitplan-Ended"  # the numbers of sequences whose caches the server may free, with commas between
OTHER_SIZES = {"sizes": "other"}  # in the query, where the tensors are not of the example's shapes
MOST_BODY_BYTES, MOST_PROBE_BYTES = 256 * 2**20, 2**20

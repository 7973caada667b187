"""What Amazon Bedrock puts on the wire: JSON, and streams of binary frames."""

import json
import struct
import zlib
from base64 import b64encode
from collections.abc import Mapping
from dataclasses import replace

from tests.support.documents import Json
from tests.support.llm.formats import ANTHROPIC, COMPLAINT, TEXT, Format

EVENT_STREAM = "application/vnd.amazon.eventstream"
STRING_HEADER = 7


def with_checksum(data: bytes) -> bytes:
    return data + struct.pack(">I", zlib.crc32(data))


def frame(headers: Mapping[str, str], document: Json) -> bytes:
    head = b""
    for name, value in {**headers, ":content-type": "application/json"}.items():
        head += bytes([len(name)]) + name.encode()
        head += struct.pack(">BH", STRING_HEADER, len(value)) + value.encode()
    payload = json.dumps(document).encode()
    # The total includes both lengths and both checksums.
    lengths = struct.pack(">II", 16 + len(head) + len(payload), len(head))
    return with_checksum(with_checksum(lengths) + head + payload)


def event(kind: str, **members: object) -> bytes:
    return frame({":event-type": kind, ":message-type": "event"}, members)


def exception(kind: str, message: str = COMPLAINT) -> bytes:
    return frame({":exception-type": kind, ":message-type": "exception"}, {"message": message})


def chunk(document: Json) -> bytes:
    return event("chunk", bytes=b64encode(json.dumps(document).encode()).decode())


def as_chunks(server_sent_events: bytes) -> bytes:
    """InvokeModelWithResponseStream wraps each of the model's own events in a frame."""
    lines = server_sent_events.splitlines()
    return b"".join(chunk(json.loads(line[5:])) for line in lines if line.startswith(b"data:"))


TOTALS = {
    "usage": {"inputTokens": 1, "outputTokens": 15, "totalTokens": 16},
    "metrics": {"latencyMs": 1},
}
CONVERSE = Format(
    whole={
        "output": {"message": {"role": "assistant", "content": [{"text": TEXT}]}},
        "stopReason": "end_turn",
        **TOTALS,
    },
    error={"message": COMPLAINT},
    preamble=event("messageStart", role="assistant"),
    token=lambda text: event("contentBlockDelta", contentBlockIndex=0, delta={"text": text}),
    ending=event("contentBlockStop", contentBlockIndex=0)
    + event("messageStop", stopReason="end_turn")
    + event("metadata", **TOTALS),
    error_event=exception("serviceUnavailableException"),
    content_type=EVENT_STREAM,
)

INVOKE_CLAUDE = replace(
    CONVERSE,
    whole=ANTHROPIC.whole,
    preamble=as_chunks(ANTHROPIC.preamble),
    token=lambda text: as_chunks(ANTHROPIC.token(text)),
    keep_alive=as_chunks(ANTHROPIC.keep_alive),
    ending=as_chunks(ANTHROPIC.ending),
)

# Any vendor's format can stand inside the chunks.
INVOKE_LLAMA = replace(
    CONVERSE,
    whole={"generation": TEXT, "stop_reason": "stop"},
    preamble=b"",
    token=lambda text: chunk({"generation": text, "stop_reason": None}),
    ending=chunk({"generation": "", "stop_reason": "stop"}),
)

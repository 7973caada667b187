"""Exported spans, decoded with OpenTelemetry's own protobuf definitions."""

import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2 as service
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2_grpc as stubs
from opentelemetry.proto.trace.v1.trace_pb2 import Span, Status

from tests.support.operating import Operated
from tests.support.servers import Peer, Recording
from tests.support.waiting import PATIENCE, wait_until

TRACE, PARENT = "0af7651916cd43dd8448eb211c80319c", "b7ad6b7169203331"
each_protocol = pytest.mark.parametrize("protocol", ["http/protobuf", "grpc"])


def traceparent(trace=TRACE, flags="01"):
    return {"traceparent": f"00-{trace}-{PARENT}-{flags}"}


def attributes(message):
    return {pair.key: pair.value.string_value for pair in message.attributes}


class Collector(stubs.TraceServiceServicer):
    def __init__(self, net, protocol):
        self.exports, self.headers = [], []
        self.answering = threading.Event()
        self.answering.set()
        self.port = self._grpc(net) if protocol == "grpc" else self._http(net)
        net.cleanup.callback(self.answering.set)

    def _grpc(self, net):
        server = grpc.server(ThreadPoolExecutor(2))
        stubs.add_TraceServiceServicer_to_server(self, server)
        port = server.add_insecure_port("127.0.0.1:0")
        server.start()
        net.cleanup.callback(lambda: server.stop(0).wait())
        return port

    def _http(self, net):
        take = self._take

        class Handler(Recording):
            def do_POST(self):
                export = service.ExportTraceServiceRequest.FromString(self.record())
                take(export, self.server.requests[-1])
                self.reply(200)

        return net.cleanup.enter_context(Peer(Handler)).port

    def _take(self, export, headers):
        self.headers.append(headers)
        self.exports.append(export)
        self.answering.wait(PATIENCE * 2)

    def Export(self, request, context):
        self._take(request, dict(context.invocation_metadata()))
        return service.ExportTraceServiceResponse()

    def spans(self):
        resources = (resource for export in self.exports for resource in export.resource_spans)
        return [span for it in resources for scope in it.scope_spans for span in scope.spans]

    def wait_for(self, count):
        wait_until(lambda: len(self.spans()) >= count, f"{count} spans")
        return sorted(self.spans(), key=lambda span: span.start_time_unix_nano)


@pytest.fixture
def traced(net, monkeypatch):
    """Variables are named without `OTEL_`, and may hold the collector's `{url}`."""

    def start(protocol="http/protobuf", upstream=None, **variables):
        collector = Collector(net, protocol)
        usual = {"EXPORTER_OTLP_ENDPOINT": "{url}", "EXPORTER_OTLP_PROTOCOL": protocol}
        for name, value in {**usual, "BSP_SCHEDULE_DELAY": "10", **variables}.items():
            monkeypatch.setenv(
                f"OTEL_{name}", value.format(url=f"http://127.0.0.1:{collector.port}")
            )
        return Operated(net, **(upstream or {})), collector

    return start


@each_protocol
def test_a_span_joins_the_trace_in_the_header(traced, protocol):
    proxy, collector = traced(protocol)
    proxy.call("lookup", {**traceparent(), "tracestate": "vendor=1"})
    [span] = collector.wait_for(1)
    assert (span.trace_id.hex(), span.parent_span_id.hex()) == (TRACE, PARENT)
    assert len(span.span_id) == 8
    assert span.span_id.hex() not in (PARENT, "0" * 16)
    assert (span.name, span.kind) == ("up/tool/lookup", Span.SPAN_KIND_CLIENT)
    assert span.trace_state == "vendor=1"
    assert 0 < span.end_time_unix_nano - span.start_time_unix_nano < PATIENCE * 1e9
    assert attributes(span) == {
        "fuseline.upstream": "up",
        "fuseline.circuit": "up/tool/lookup",
        "fuseline.circuit.state": "closed",
        "fuseline.outcome": "success",
        "gen_ai.tool.name": "lookup",
        "http.request.method": "POST",
    }
    assert traceparent().items() <= proxy.tools.requests[0].items()


def test_meta_wins_over_the_header(traced):
    proxy, collector = traced()
    proxy.call("lookup", traceparent("1" * 32), meta=traceparent())
    [span] = collector.wait_for(1)
    assert (span.trace_id.hex(), span.parent_span_id.hex()) == (TRACE, PARENT)


def test_a_call_with_no_valid_parent_begins_a_trace(traced):
    proxy, collector = traced()
    for headers in [{}, traceparent("0" * 32), {"traceparent": "nonsense"}]:
        proxy.call("lookup", headers)
    spans = collector.wait_for(3)
    assert {(len(span.trace_id), span.parent_span_id) for span in spans} == {(16, b"")}
    assert len({span.trace_id for span in spans} - {bytes(16)}) == 3


@each_protocol
def test_spans_tell_the_outcome_and_state_but_no_payload(traced, protocol):
    proxy, collector = traced(protocol)
    for count in (1, 2, 3):
        proxy.call("lookup", {"authorization": "hush"}, path="/up/hush?hush", fail="hush")
        spans = collector.wait_for(count)
    told = ["fuseline.outcome", "fuseline.circuit.state", "error.type"]
    assert [[attributes(span)[key] for key in told] for span in spans] == [
        ["failure", "closed", "rpc_error"],
        ["failure", "open", "rpc_error"],
        ["rejected", "open", "circuit_open"],
    ]
    assert {span.status.code for span in spans} == {Status.STATUS_CODE_ERROR}
    assert not any(b"hush" in export.SerializeToString() for export in collector.exports)


def test_each_try_of_a_model_is_a_span(traced, net):
    models = {"broken": {"fallback": [{"model": "healthy"}]}}
    proxy, collector = traced(upstream={"url": net.provider().url, "models": models})
    chat = {"model": "broken", "messages": [{"role": "user", "content": "hi"}]}
    assert "choices" in proxy.post("/up/v1/chat/completions", chat, traceparent())
    spans = collector.wait_for(2)
    told = ["gen_ai.request.model", "fuseline.outcome"]
    assert [[attributes(span)[key] for key in told] for span in spans] == [
        ["broken", "failure"],
        ["healthy", "success"],
    ]
    assert {span.trace_id.hex() for span in spans} == {TRACE}


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, {"sampled", "root"}),
        ({"TRACES_SAMPLER": "always_on"}, {"sampled", "unsampled", "root"}),
        ({"TRACES_SAMPLER": "always_off"}, set()),
        ({"TRACES_SAMPLER": "parentbased_traceidratio", "TRACES_SAMPLER_ARG": "0"}, {"sampled"}),
        ({"SDK_DISABLED": "true"}, set()),
        ({"TRACES_EXPORTER": "none"}, set()),
    ],
)
def test_sampling(traced, variables, expected):
    proxy, collector = traced(**variables)
    proxy.call("sampled", traceparent())
    proxy.call("unsampled", traceparent(flags="00"))
    proxy.call("root")
    assert proxy.terminate() == 0
    assert {attributes(span)["gen_ai.tool.name"] for span in collector.spans()} == expected


def test_a_ratio_keeps_that_share(traced):
    proxy, collector = traced(TRACES_SAMPLER="traceidratio", TRACES_SAMPLER_ARG="0.25")
    for digit in "0123456789abcdef":
        proxy.call("lookup", traceparent(f"{digit}123456789abcdef" * 2))
    assert proxy.terminate() == 0
    assert len(collector.spans()) == 4


@each_protocol
def test_headers_and_the_resource_come_from_the_variables(traced, protocol):
    proxy, collector = traced(
        protocol,
        EXPORTER_OTLP_HEADERS="authorization=Bearer%20key,x-team=agents",
        SERVICE_NAME="agent",
        RESOURCE_ATTRIBUTES="service.name=other,region=north",
    )
    proxy.call("lookup")
    collector.wait_for(1)
    assert {"authorization": "Bearer key", "x-team": "agents"}.items() <= collector.headers[
        0
    ].items()
    resource = collector.exports[0].resource_spans[0].resource
    assert attributes(resource) == {"service.name": "agent", "region": "north"}


@pytest.mark.parametrize(("key", "path"), [("", "/base/v1/traces"), ("TRACES_", "/base")])
def test_only_the_general_endpoint_gains_a_path(traced, key, path):
    proxy, collector = traced(**{f"EXPORTER_OTLP_{key}ENDPOINT": "{url}/base"})
    proxy.call("lookup")
    collector.wait_for(1)
    assert collector.headers[0]["line"] == f"POST {path}"
    assert collector.headers[0]["content-type"] == "application/x-protobuf"


@each_protocol
def test_shutdown_sends_what_is_left(traced, protocol):
    proxy, collector = traced(protocol, BSP_SCHEDULE_DELAY="600000")
    for _ in range(3):
        proxy.call("lookup")
    assert collector.spans() == []
    assert proxy.terminate() == 0
    assert len(collector.spans()) == 3


@each_protocol
def test_a_dead_collector_harms_no_call(traced, net, protocol):
    proxy, _ = traced(protocol, EXPORTER_OTLP_ENDPOINT=f"http://127.0.0.1:{net.dead_port()}")
    assert proxy.call("lookup") is None
    proxy.wait_for(message="cannot export spans")
    assert [proxy.call("lookup") for _ in range(5)] == [None] * 5
    assert proxy.failures() == 0
    assert proxy.ready()
    assert proxy.terminate() == 0


def test_a_hung_collector_holds_up_neither_calls_nor_the_exit(traced):
    proxy, collector = traced(EXPORTER_OTLP_TIMEOUT="600000")
    collector.answering.clear()
    proxy.call("lookup")
    collector.wait_for(1)
    assert [proxy.call("lookup") for _ in range(5)] == [None] * 5
    assert proxy.terminate() == 0

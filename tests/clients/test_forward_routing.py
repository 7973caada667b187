"""Which upstream a call by host belongs to, and what becomes of a call that belongs to none."""

import pytest

from tests.support.proxy import AT_ONCE

SECRET = {"authorization": "Bearer configured"}
TRACE = {
    "traceparent": "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01",
    "tracestate": "vendor=opaque",
    "baggage": "tenant=7",
    "b3": "80f198ee56343ba864fe8b2a57d3eff7-e457b5a2e4d86bd1-1",
    "x-request-id": "request-1",
}
EXPOSED = {"proxy": "0.0.0.0:0", "admin": "127.0.0.1:0"}

each_form = pytest.mark.parametrize("form", [[], ["--proxytunnel"]], ids=["absolute", "tunnel"])


@each_form
def test_a_call_keeps_its_path_and_body_and_gets_the_upstreams_headers(net, form):
    site = net.site()
    sidecar = net.sidecar({"api": {"url": site.dns_url() + "/v1", "headers": SECRET}})
    options = [*form, "--data", "sent", "-H", "authorization: own", "--proxy-user", "app:hop"]

    answer = sidecar.curl(site.dns_url() + "/v1/a%2Fb?q=1", *options)

    assert (answer.status, answer.body) == (200, "sent")
    [request] = site.requests
    assert request["line"] == "POST /v1/a%2Fb?q=1"
    assert request["authorization"] == SECRET["authorization"]
    assert not [name for name in request if name.startswith("proxy-")]
    sidecar.wait_for_circuit("api", success_count=1)


def test_aliases_lead_to_the_upstream_on_their_own_ports_only(net):
    site, elsewhere = net.site(tls=True), net.site()
    upstream = net.intercepted(site.dns_url(), hosts=["alias.test", "pinned.test:8443"])
    sidecar = net.sidecar({"api": upstream}, unmatched="deny")
    matching = ["http://alias.test", "https://ALIAS.test", site.dns_url("alias.test")]
    matching += ["https://pinned.test:8443"]

    assert [sidecar.curl(url).status for url in matching] == [200] * 4
    assert [request["host"] for request in site.requests] == [f"api.test:{site.port}"] * 4
    for url in [
        site.dns_url("pinned.test"),
        elsewhere.dns_url("alias.test"),
        site.dns_url("sub.alias.test"),
    ]:
        assert sidecar.curl(url).refusal == (403, "denied")


@pytest.mark.parametrize("tls", [False, True], ids=["http", "https"])
def test_the_longest_path_prefix_wins(net, tls):
    site = net.site(tls)
    prefixes = {"v1": "/v1", "root": "", "beta": "/v1/beta"}
    describe = net.intercepted if tls else dict
    upstreams = {
        name: describe(url=site.dns_url() + prefix, headers={"x-via": name}, breaker=AT_ONCE)
        for name, prefix in prefixes.items()
    }
    sidecar = net.sidecar(upstreams)
    owners = {"/v1/beta/x": "beta", "/v1/beta?q": "beta", "/v1/betamax": "v1", "/v2": "root"}

    for path in owners:
        sidecar.curl(site.dns_url() + path)
    assert [request["x-via"] for request in site.requests] == list(owners.values())

    sidecar.curl(site.dns_url() + "/v1/beta/fail")
    sidecar.wait_for_circuit("beta", state="OPEN")
    assert [sidecar.curl(site.dns_url() + path).status for path in owners] == [503, 503, 200, 200]


@each_form
def test_port_80_of_an_https_upstream_leaves_as_tls(net, form):
    site = net.site(tls=True)
    sidecar = net.sidecar({"api": net.verified(site.dns_url())}, with_ca=False, unmatched="deny")

    assert sidecar.curl("http://api.test/models", *form).status == 200
    assert site.lines() == ["GET /models"]


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_an_absolute_url_of_the_proxy_itself_is_a_call_by_name(net, host):
    site = net.site()
    sidecar = net.sidecar({"api": {"url": site.dns_url() + "/v1"}}, unmatched="deny")
    own = f"http://{host}:{sidecar.port}"

    assert sidecar.curl(f"{own}/api/items").status == 200
    assert site.lines() == ["GET /v1/items"]
    assert sidecar.curl(f"{own}/nobody").refusal == (404, "unknown_upstream")


each_way_in = pytest.mark.parametrize(
    ("tls", "option"),
    [(False, "--no-proxytunnel"), (False, "--proxytunnel"), (True, "--http1.1"), (True, "--http2")],
    ids=["absolute", "tunnel", "https", "h2"],
)


@each_way_in
@pytest.mark.parametrize("configured", [False, True], ids=["to-unmatched", "to-upstream"])
def test_a_host_header_cannot_steer_credentials_elsewhere(net, tls, option, configured):
    site, elsewhere = net.site(tls), net.site(tls)
    describe = net.intercepted if tls else dict
    upstreams = {"api": describe(url=site.dns_url(), headers=SECRET)}
    if configured:
        upstreams["other"] = describe(url=elsewhere.dns_url("other.test"))
    sidecar = net.sidecar(upstreams)

    sidecar.curl(site.dns_url(), option, "-H", f"host: other.test:{elsewhere.port}")

    assert elsewhere.requests == []
    [request] = site.requests
    assert request["host"] == f"api.test:{site.port}"
    assert request["authorization"] == SECRET["authorization"]


@each_form
@pytest.mark.parametrize("unmatched", ["pass", "guard"])
def test_claiming_an_upstreams_host_draws_no_credentials_to_a_stranger(net, form, unmatched):
    site, stranger = net.site(), net.site()
    sidecar = net.sidecar({"api": {"url": site.dns_url(), "headers": SECRET}}, unmatched=unmatched)

    sidecar.curl(stranger.dns_url("other.test"), *form, "-H", f"host: api.test:{site.port}")

    [request] = stranger.requests
    assert "authorization" not in request


@each_way_in
def test_trace_headers_pass(net, tls, option):
    site = net.site(tls)
    sidecar = net.sidecar({"api": (net.intercepted if tls else dict)(url=site.dns_url())})

    sidecar.curl(site.dns_url(), option, *(f"-H{name}: {value}" for name, value in TRACE.items()))

    [request] = site.requests
    assert {name: request.get(name) for name in TRACE} == TRACE


@each_form
def test_unmatched_hosts_pass_with_no_circuit_by_default(net, form):
    stranger = net.site()
    sidecar = net.sidecar({"api": {"url": net.site().dns_url()}}, defaults={"breaker": AT_ONCE})

    statuses = [
        sidecar.curl(stranger.dns_url() + path, *form).status for path in ["/fail", "/fine"]
    ]

    assert statuses == [500, 200]
    assert sidecar.circuits() == {"api"}


def guarding(net, **sections):
    upstreams = {"api": {"url": net.site().dns_url()}}
    return net.sidecar(upstreams, unmatched="guard", defaults={"breaker": AT_ONCE}, **sections)


def trip(sidecar, site, host):
    assert sidecar.curl(site.dns_url(host) + "/fail").status == 500
    sidecar.wait_for_circuit(f"{host}:{site.port}", state="OPEN")


def test_guard_opens_one_hosts_circuit_and_keeps_it_across_a_reload(net):
    site, sidecar = net.site(), guarding(net)
    trip(sidecar, site, "a.test")
    assert sidecar.curl(site.dns_url("b.test")).status == 200

    sidecar.reload(limits={"max_guarded_hosts": 9})

    assert sidecar.curl(site.dns_url("a.test")).refusal == (503, "circuit_open")
    assert sidecar.curl(site.dns_url("b.test")).status == 200
    assert sidecar.health()["open_circuits"] == [f"a.test:{site.port}"]

    sidecar.reload(unmatched="pass")

    assert sidecar.curl(site.dns_url("a.test")).status == 200
    assert sidecar.circuits() == {"api"}


def test_guard_judges_plain_http_in_a_tunnel(net):
    """Node tunnels every call, and must get the circuit that Python gets."""
    site, sidecar = net.site(), guarding(net)

    assert sidecar.curl(site.dns_url("a.test") + "/fail", "--proxytunnel").status == 500

    sidecar.wait_for_circuit(f"a.test:{site.port}", state="OPEN")


def test_guard_opens_on_a_tunnel_that_cannot_connect(net):
    place, sidecar = f"a.test:{net.dead_port()}", guarding(net)

    assert sidecar.curl(f"https://{place}").tunnel == 502
    sidecar.wait_for_circuit(place, state="OPEN")
    assert sidecar.curl(f"https://{place}").refusal == (503, "circuit_open")


def test_guard_makes_no_circuits_for_models(net):
    provider, sidecar = net.provider(), guarding(net)
    place = f"a.test:{provider.port}"
    body = ["-H", "content-type: application/json", "--data", '{"model": "healthy"}']

    assert sidecar.curl(f"http://{place}/v1/chat/completions", *body).status == 200

    sidecar.wait_for_circuit(place, success_count=1)
    assert sidecar.circuits() == {"api", place}


def test_guard_drops_idle_circuits_first_and_open_ones_never(net):
    site, sidecar = net.site(), guarding(net, limits={"max_guarded_hosts": 2})
    trip(sidecar, site, "open.test")

    for host in ["a.test", "b.test", "c.test"]:
        assert sidecar.curl(site.dns_url(host)).status == 200
        sidecar.wait_for_circuit(f"{host}:{site.port}", success_count=1)
    kept = {"api", f"open.test:{site.port}", f"c.test:{site.port}"}
    assert sidecar.circuits() == kept

    trip(sidecar, site, "c.test")
    assert [sidecar.curl(site.dns_url("d.test") + "/fail").status for _ in range(2)] == [500, 500]
    assert sidecar.circuits() == kept


@pytest.mark.parametrize("sections", [{"unmatched": "deny"}, {"listen": EXPOSED}], ids="-".join)
def test_a_denied_host_is_never_reached(net, sections):
    site, plain, secure = net.site(), net.site(), net.site(tls=True)
    sidecar = net.sidecar({"api": {"url": site.dns_url()}}, **sections)

    assert sidecar.curl(plain.dns_url()).refusal == (403, "denied")
    assert sidecar.curl(plain.dns_url(), "--proxytunnel").refusal == (403, "denied")
    assert sidecar.curl(secure.dns_url(), trust=net.public_ca.file).refusal == (403, "denied")
    assert plain.requests == secure.requests == []
    assert sidecar.curl(site.dns_url()).status == 200


def test_the_file_can_open_a_listener_that_is_not_on_loopback(net):
    stranger = net.site()
    sidecar = net.sidecar({"api": {"url": net.site().dns_url()}}, listen=EXPOSED, unmatched="pass")

    assert sidecar.curl(stranger.dns_url()).status == 200

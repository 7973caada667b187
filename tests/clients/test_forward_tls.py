"""Opaque tunnels, and the limits of what the pod's CA is trusted with."""

import re
import ssl
import stat
from pathlib import Path

import pytest

from tests.support.proxy import AT_ONCE, STAYS_OPEN, fuseline

UNTRUSTED = 60  # curl's exit code


def certificates(path):
    blocks = re.findall(
        r"-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----", path.read_text()
    )
    return {ssl.PEM_cert_to_DER_cert(block) for block in blocks}


def make_ca(folder):
    fuseline("ca", "--ca-dir", folder / "ca", "--trust-bundle", folder / "bundle.pem")
    return folder / "bundle.pem"


def test_a_tunnel_is_opaque_by_default_and_health_says_so(net):
    site = net.site(tls=True)
    sidecar = net.sidecar({"api": {"url": site.dns_url(), "breaker": AT_ONCE}})
    assert "note" not in sidecar.health()["breakers"]["api"]

    assert (
        sidecar.certificate(site.dns_url(), net.public_ca.file) == net.public_ca.server_certificate
    )
    assert sidecar.curl(site.dns_url() + "/fail", trust=net.public_ca.file).status == 500

    sidecar.wait_for_circuit("api", state="CLOSED", failure_count=0, opaque_tunnels=2)
    assert "tools and models are not visible" in sidecar.health()["breakers"]["api"]["note"]
    assert sidecar.metric("fuseline_opaque_tunnels_total", upstream="api") == 2


def test_connection_failures_open_an_opaque_upstreams_circuit(net):
    url, breaker = f"https://api.test:{net.dead_port()}", {**STAYS_OPEN, "failure_threshold": 2}
    sidecar = net.sidecar({"api": {"url": url, "breaker": breaker}})

    assert [sidecar.curl(url).tunnel for _ in range(2)] == [502, 502]
    sidecar.wait_for_circuit("api", state="OPEN")

    refused = sidecar.curl(url)
    assert refused.refusal == (503, "circuit_open")
    assert 0 < int(refused.headers["retry-after"]) <= 60


def test_a_tunnel_that_connects_closes_the_circuit_again(net):
    site, corporate = net.site(tls=True), net.corporate_proxy("not:given")
    breaker = {**AT_ONCE, "recovery_timeout": "50ms"}
    egress = {"proxy": corporate.url}
    sidecar = net.sidecar({"api": {"url": site.dns_url(), "breaker": breaker}}, egress=egress)
    assert sidecar.curl(site.dns_url()).tunnel == 502
    sidecar.wait_for_circuit("api", state="HALF_OPEN")

    corporate.authorization = None

    assert sidecar.curl(site.dns_url(), trust=net.public_ca.file).status == 200
    sidecar.wait_for_circuit("api", state="CLOSED")


def test_without_a_ca_intercept_warns_and_stays_opaque(net):
    site = net.site(tls=True)
    sidecar = net.sidecar({"api": net.intercepted(site.dns_url())}, with_ca=False)

    assert (
        sidecar.certificate(site.dns_url(), net.public_ca.file) == net.public_ca.server_certificate
    )
    assert "--ca-dir" in sidecar.wait_for(level="WARN")["message"]


def test_the_ca_signs_only_for_upstreams_that_opted_in(net):
    site, other_port = net.site(tls=True), net.site(tls=True)
    opted_in, opaque = site.dns_url(), site.dns_url("other.test")
    sidecar = net.sidecar({"in": net.intercepted(opted_in), "out": net.verified(opaque)})
    pod_ca, real = sidecar.ca_dir / "ca.crt", net.public_ca.server_certificate

    assert sidecar.certificate(opted_in, pod_ca) != real
    for url in [opaque, site.dns_url("www.other.test"), other_port.dns_url()]:
        assert sidecar.certificate(url, net.public_ca.file) == real
    for url, name in [(opted_in, "other.test"), (opaque, "api.test")]:
        with pytest.raises(ssl.SSLError):
            sidecar.certificate(url, pod_ca, server_name=name)


def test_a_reload_can_withdraw_interception(net):
    site = net.site(tls=True)
    sidecar = net.sidecar({"up": net.intercepted(site.dns_url())})
    assert sidecar.curl(site.dns_url()).status == 200

    sidecar.reconfigure(tls={})

    assert (
        sidecar.certificate(site.dns_url(), net.public_ca.file) == net.public_ca.server_certificate
    )


@pytest.mark.parametrize("fault", ["unknown-issuer", "wrong-name"])
def test_the_real_upstream_is_still_verified(net, fault):
    site = net.site(tls=True)
    upstream = net.intercepted(
        site.dns_url("unlisted.test" if fault == "wrong-name" else "api.test")
    )
    if fault == "unknown-issuer":
        del upstream["tls"]["ca_file"]
    sidecar = net.sidecar({"api": upstream})

    assert sidecar.curl(upstream["url"]).status == 502

    sidecar.wait_for_circuit("api", failure_count=1, last_failure_reason="tls")
    assert site.requests == []


def test_an_app_without_the_bundle_is_told_of_and_harms_no_circuit(net):
    site = net.site(tls=True)
    sidecar = net.sidecar({"api": net.intercepted(site.dns_url())})

    assert sidecar.curl(site.dns_url(), trust=net.public_ca.file).exit_code == UNTRUSTED

    assert "bundle" in sidecar.wait_for(level="WARN", upstream="api")["message"]
    assert sidecar.failures() == 0


def test_the_bundle_holds_the_systems_roots_and_the_ca_but_no_key(net):
    paths = ssl.get_default_verify_paths()
    roots = certificates(Path(paths.cafile))

    bundle = make_ca(net.folder)

    assert roots
    assert certificates(bundle) >= roots | certificates(net.folder / "ca/ca.crt")
    assert "PRIVATE KEY" not in bundle.read_text()
    assert stat.S_IMODE(bundle.stat().st_mode) == 0o644
    assert stat.S_IMODE((net.folder / "ca/ca.key").stat().st_mode) == 0o600


def test_one_bundle_serves_intercepted_and_untouched_hosts(net, monkeypatch):
    site = net.site(tls=True)
    monkeypatch.setenv("SSL_CERT_FILE", str(net.public_ca.file))
    sidecar = net.sidecar({"api": {"url": site.dns_url(), "tls": {"intercept": True}}})

    assert sidecar.curl(site.dns_url()).status == 200
    assert sidecar.curl(site.dns_url("other.test")).status == 200


def test_trust_from_an_init_container_survives_restarts(net):
    site = net.site(tls=True)
    read_at_start = make_ca(net.folder).rename(net.folder / "read-at-start.pem")

    for _ in range(2):
        sidecar = net.sidecar({"api": net.intercepted(site.dns_url())})
        assert sidecar.curl(site.dns_url(), trust=read_at_start).status == 200
        sidecar.kill()


def test_another_pods_ca_is_not_trusted(net):
    site = net.site(tls=True)
    sidecar = net.sidecar({"api": net.intercepted(site.dns_url())})

    answer = sidecar.curl(site.dns_url(), trust=make_ca(net.folder / "another-pod"))

    assert answer.exit_code == UNTRUSTED

//! TLS to upstreams. There is no way to turn verification off: a private server is trusted through `ca_file`.

mod verifier;

use std::io;
use std::sync::{Arc, LazyLock};

use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::ServerName;
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, ConfigBuilder, ConfigSide, WantsVerifier, WantsVersions};
use tokio_rustls::TlsConnector;

use self::verifier::Verifier;
use crate::config::{self, HttpVersion, Roots};
use crate::http::Socket;

/// Loaded with the first TLS upstream that needs them.
static SYSTEM_ROOTS: LazyLock<Arc<Roots>> = LazyLock::new(|| {
    let roots = Roots::new(rustls_native_certs::load_native_certs().certs);
    if roots.store.is_empty() {
        tracing::warn!("the system has no root certificates; install some, or set SSL_CERT_FILE or tls.ca_file");
    }
    roots.into()
});

/// Starts a client's or a server's configuration, with the default cipher suites and versions.
pub fn builder<Side: ConfigSide>(
    start: fn(Arc<CryptoProvider>) -> ConfigBuilder<Side, WantsVersions>,
) -> ConfigBuilder<Side, WantsVerifier> {
    let started = start(aws_lc_rs::default_provider().into());
    started.with_safe_default_protocol_versions().expect("the default provider supports the default versions")
}

/// Whom a client trusts, and the certificate that it presents.
pub fn client_config(settings: &config::Tls) -> ClientConfig {
    let roots = settings.roots.clone().unwrap_or_else(|| SYSTEM_ROOTS.clone());
    let verifier = Arc::new(Verifier::new(roots));
    let builder = builder(ClientConfig::builder_with_provider).dangerous().with_custom_certificate_verifier(verifier);
    match &settings.identity {
        Some(identity) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity.clone()))),
        None => builder.with_no_client_auth(),
    }
}

#[derive(Clone)]
pub struct Tls {
    connector: TlsConnector,
    server_name: Option<ServerName<'static>>,
}

impl Tls {
    /// `None` for a server that speaks plain HTTP.
    pub fn for_origin(settings: &config::Tls, origin: &config::Origin) -> Option<Self> {
        if origin.secure { Some(Self::new(settings, &origin.host)) } else { None }
    }

    fn new(settings: &config::Tls, host: &str) -> Self {
        let server_name = settings.server_name.clone().or_else(|| host.to_owned().try_into().ok());
        Self { connector: Arc::new(client_config(settings)).into(), server_name }
    }

    /// Also says whether the server chose HTTP/2.
    pub async fn connect(&self, socket: Socket, version: HttpVersion) -> io::Result<(Socket, bool)> {
        let offer: &[&[u8]] = match version {
            HttpVersion::Auto => &[b"h2", b"http/1.1"],
            HttpVersion::Http1 => &[b"http/1.1"],
            HttpVersion::Http2 => &[b"h2"],
        };
        let name = self.server_name.clone().ok_or_else(|| io::Error::other("the host is not a valid TLS name"))?;
        let offer = offer.iter().map(|protocol| protocol.to_vec()).collect();
        let stream = self.connector.with_alpn(offer).connect(name, socket).await?;
        let http2 = version == HttpVersion::Http2 || stream.get_ref().1.alpn_protocol() == Some(b"h2");
        Ok((Socket::layered(stream), http2))
    }
}

//! A throwaway certificate authority, and certificates that stand alone.

use std::fs;
use std::process::Command;
use std::sync::Arc;

use rcgen::{BasicConstraints, Certificate, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, date_time_ymd};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{RootCertStore, ServerConfig, SupportedProtocolVersion};
use tokio_rustls::TlsAcceptor;

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn generate() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "Test authority");
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// `name` is a host name or an IP address.
    pub fn issue(&self, name: &str) -> Identity {
        self.issue_until(name, 2200)
    }

    pub fn issue_until(&self, name: &str, year: i32) -> Identity {
        let mut params = CertificateParams::new([name.to_owned()]).unwrap();
        params.not_after = date_time_ymd(year, 1, 1);
        let key = KeyPair::generate().unwrap();
        Identity { certificate: params.signed_by(&key, &self.0).unwrap(), key }
    }
}

/// A certificate and its key, in PEM.
#[derive(Clone)]
pub struct Pem {
    pub certificate: String,
    pub key: String,
}

impl Pem {
    /// What `openssl req -x509` makes of `arguments`.
    pub fn self_signed(arguments: &str) -> Self {
        let key = if arguments.contains("-newkey") { "" } else { "-newkey ec -pkeyopt ec_paramgen_curve:P-256" };
        Self::by_openssl(&[&format!("req -x509 {key} -nodes -keyout key.pem -out cert.pem {arguments}")])
    }

    /// The commands must leave `cert.pem` and `key.pem`.
    pub fn by_openssl(commands: &[&str]) -> Self {
        let directory = tempfile::tempdir().unwrap();
        for command in commands {
            let output = Command::new("openssl").args(command.split_whitespace()).current_dir(&directory).output();
            let output = output.expect("these tests need openssl on PATH");
            assert!(output.status.success(), "openssl {command}: {}", String::from_utf8_lossy(&output.stderr));
        }
        let read = |name| fs::read_to_string(directory.path().join(name)).unwrap();
        Self { certificate: read("cert.pem"), key: read("key.pem") }
    }

    /// It does not check that the key is the certificate's.
    pub fn acceptor(&self, version: &'static SupportedProtocolVersion) -> TlsAcceptor {
        let provider = rustls::crypto::aws_lc_rs::default_provider();
        let chain = CertificateDer::pem_slice_iter(self.certificate.as_bytes()).map(Result::unwrap).collect();
        let key = PrivateKeyDer::from_pem_slice(self.key.as_bytes()).unwrap();
        let identity = CertifiedKey::new(chain, provider.key_provider.load_private_key(key).unwrap());
        let config = ServerConfig::builder_with_provider(provider.into())
            .with_protocol_versions(&[version])
            .unwrap()
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
        Arc::new(config).into()
    }
}

pub struct Identity {
    pub certificate: Certificate,
    pub key: KeyPair,
}

impl Identity {
    /// Offers the `alpn` protocols, and demands a client certificate from `clients` if that is given.
    pub fn acceptor(&self, alpn: &[&str], clients: Option<&Authority>) -> TlsAcceptor {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let verifier = clients.map_or_else(WebPkiClientVerifier::no_client_auth, |authority| {
            let mut roots = RootCertStore::empty();
            roots.add(authority.0.der().clone()).unwrap();
            WebPkiClientVerifier::builder_with_provider(roots.into(), Arc::clone(&provider)).build().unwrap()
        });
        let key = PrivatePkcs8KeyDer::from(self.key.serialize_der());
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_client_cert_verifier(verifier)
            .with_single_cert(vec![self.certificate.der().clone()], key.into())
            .unwrap();
        config.alpn_protocols = alpn.iter().map(|protocol| protocol.as_bytes().to_vec()).collect();
        Arc::new(config).into()
    }
}

//! Decides whether a server's certificate is trusted.
//!
//! webpki decides first. It refuses a server that presents a trusted certificate itself, if that says `CA:TRUE` or
//! has its name only in the common name, as `openssl req -x509` makes it. curl and Python accept such a server, so
//! it gets a second look here. That is only for a certificate that is, byte for byte, one of the trusted ones.

use std::net::IpAddr;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, SignatureScheme};
use tracing::debug;
use x509_parser::prelude::{GeneralName, X509Certificate, X509Version};

use crate::config::Roots;

#[derive(Debug)]
pub struct Verifier {
    roots: Arc<Roots>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    pub fn new(roots: Arc<Roots>) -> Self {
        Self { roots, algorithms: crypto::aws_lc_rs::default_provider().signature_verification_algorithms }
    }

    fn verify_chain(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        now: UnixTime,
    ) -> Result<(), Error> {
        let parsed = ParsedCertificate::try_from(certificate)?;
        verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots.store, intermediates, now, self.algorithms.all)?;
        verify_server_name(&parsed, name)
    }

    /// The key of a trusted certificate. rustls cannot take it from one of X.509's first version, which is what
    /// some releases of `openssl` make when they are given no extension.
    fn trusted_key(&self, certificate: &CertificateDer) -> Option<SubjectPublicKeyInfoDer<'static>> {
        if !self.roots.contains(certificate) {
            return None;
        }
        Some(parse(certificate).ok()?.public_key().raw.to_vec().into())
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Err(error) = self.verify_chain(certificate, intermediates, name, now) {
            if !self.roots.contains(certificate) {
                return Err(error);
            }
            verify_trusted(certificate, name, now)?;
            debug!("the server's certificate is itself one of the trusted ones");
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let Some(key) = self.trusted_key(certificate) else {
            return crypto::verify_tls12_signature(message, certificate, signed, &self.algorithms);
        };
        let key = webpki::RawPublicKeyEntity::try_from(&key).map_err(|_| CertificateError::BadEncoding)?;
        // In TLS 1.2 a scheme does not name the curve, so it may stand for several algorithms.
        let schemes = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        for algorithm in schemes.flat_map(|(_, algorithms)| *algorithms) {
            if key.verify_signature(*algorithm, message, signed.signature()).is_ok() {
                return Ok(HandshakeSignatureValid::assertion());
            }
        }
        Err(CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match self.trusted_key(certificate) {
            Some(key) => crypto::verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms),
            None => crypto::verify_tls13_signature(message, certificate, signed, &self.algorithms),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn parse<'a>(der: &'a CertificateDer) -> Result<X509Certificate<'a>, CertificateError> {
    let (_, certificate) = x509_parser::parse_x509_certificate(der).map_err(|_| CertificateError::BadEncoding)?;
    Ok(certificate)
}

/// A certificate that is trusted needs no issuer, but must still be in date, for a server, and for this name.
fn verify_trusted(der: &CertificateDer, name: &ServerName, now: UnixTime) -> Result<(), Error> {
    let certificate = parse(der)?;
    let now = i64::try_from(now.as_secs()).unwrap_or(i64::MAX);
    if now < certificate.validity().not_before.timestamp() {
        return Err(CertificateError::NotValidYet.into());
    }
    if now > certificate.validity().not_after.timestamp() {
        return Err(CertificateError::Expired.into());
    }
    if !is_for_a_server(&certificate) {
        return Err(CertificateError::InvalidPurpose.into());
    }
    let has_name = common_name_matches(&certificate, name);
    if certificate.version() == X509Version::V1 {
        return if has_name { Ok(()) } else { Err(CertificateError::NotValidForName.into()) };
    }
    // This also refuses a critical extension that is not understood.
    let parsed = ParsedCertificate::try_from(der)?;
    if has_name { Ok(()) } else { verify_server_name(&parsed, name) }
}

fn is_for_a_server(certificate: &X509Certificate) -> bool {
    let (Ok(usage), Ok(purposes)) = (certificate.key_usage(), certificate.extended_key_usage()) else { return false };
    let fits_a_handshake = usage.is_none_or(|usage| usage.value.digital_signature() || usage.value.key_encipherment());
    fits_a_handshake && purposes.is_none_or(|purposes| purposes.value.server_auth)
}

/// The common name counts only where no subjectAltName takes its place (RFC 6125, section 6.4.4).
fn common_name_matches(certificate: &X509Certificate, name: &ServerName) -> bool {
    let Ok(extension) = certificate.subject_alternative_name() else { return false };
    for alternative in extension.iter().flat_map(|extension| &extension.value.general_names) {
        match (alternative, name) {
            (GeneralName::DNSName(_), _) | (GeneralName::IPAddress(_), ServerName::IpAddress(_)) => return false,
            _ => {}
        }
    }
    let mut common_names = certificate.subject().iter_common_name().filter_map(|common| common.as_str().ok());
    common_names.any(|common| match name {
        ServerName::DnsName(host) => host_matches(common, host.as_ref().trim_end_matches('.')),
        ServerName::IpAddress(address) => common.parse() == Ok(IpAddr::from(*address)),
        _ => false,
    })
}

/// A wildcard stands for the one leftmost label, and needs two labels after it.
fn host_matches(pattern: &str, host: &str) -> bool {
    let Some(domain) = pattern.strip_prefix("*.") else { return pattern.eq_ignore_ascii_case(host) };
    domain.contains('.') && host.split_once('.').is_some_and(|(_, rest)| rest.eq_ignore_ascii_case(domain))
}

//! An upstream's certificates, read and checked at load so that no call meets a bad file.

use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use rustls::RootCertStore;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::CertifiedKey;

use super::env::Env;
use super::error::{Error, Under, ensure};
use super::{Url, file};

#[derive(Clone, Debug, Default)]
pub struct Tls {
    /// `None` trusts the system's roots.
    pub roots: Option<Arc<Roots>>,
    pub identity: Option<Arc<CertifiedKey>>,
    pub server_name: Option<ServerName<'static>>,
}

/// The certificates that are trusted: as issuers, and each as a server's own.
#[derive(Debug)]
pub struct Roots {
    pub store: RootCertStore,
    /// The store keeps only a subject and a key, which a renewed certificate may share with the old one.
    fingerprints: Vec<Vec<u8>>,
}

impl Roots {
    pub fn new(certificates: Vec<CertificateDer>) -> Self {
        let fingerprints = certificates.iter().map(fingerprint).collect();
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(certificates);
        Self { store, fingerprints }
    }

    pub fn contains(&self, certificate: &CertificateDer) -> bool {
        self.fingerprints.contains(&fingerprint(certificate))
    }
}

impl PartialEq for Roots {
    fn eq(&self, other: &Self) -> bool {
        self.fingerprints == other.fingerprints
    }
}

impl PartialEq for Tls {
    fn eq(&self, other: &Self) -> bool {
        self.roots == other.roots
            && self.identity.as_ref().map(|key| &key.cert) == other.identity.as_ref().map(|key| &key.cert)
            && self.server_name == other.server_name
    }
}

impl Tls {
    /// From the paths of a CA, a client certificate and its key.
    pub fn from_files(paths: [Option<&str>; 3], url: &Url, env: &Env) -> Result<Self, Error> {
        let [ca_file, cert_file, key_file] = paths.map(|path| path.map(str::to_owned));
        Self::resolve(&file::Tls { ca_file, cert_file, key_file, ..Default::default() }, url, env)
    }

    pub(super) fn resolve(given: &file::Tls, url: &Url, env: &Env) -> Result<Self, Error> {
        let any =
            [&given.ca_file, &given.cert_file, &given.key_file, &given.server_name].iter().any(|key| key.is_some());
        ensure(url.origin.secure || !any, "has no effect on an http:// URL; use https://")?;
        Self::read(given, env)
    }

    pub(super) fn read(given: &file::Tls, env: &Env) -> Result<Self, Error> {
        if env.is_elsewhere {
            return Ok(Self::default());
        }
        let identity = match (&given.cert_file, &given.key_file) {
            (Some(cert), Some(key)) => Some(identity(cert, key, env)?.into()),
            (None, None) => None,
            _ => return Err(Error::new("cert_file and key_file go together")),
        };
        let server_name = given.server_name.as_ref().map(|name| ServerName::try_from(name.trim().to_ascii_lowercase()));
        Ok(Self {
            roots: given.ca_file.as_ref().map(|path| roots(path, env)).transpose().under("ca_file")?.map(Arc::new),
            server_name: server_name.transpose().map_err(|_| Error::new("not a host name").under("server_name"))?,
            identity,
        })
    }
}

fn certificates(path: &str, env: &Env) -> Result<Vec<CertificateDer<'static>>, Error> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&env.read(path)?).collect();
    all.ok().filter(|all| !all.is_empty()).ok_or_else(|| Error::new("the file holds no whole PEM certificate"))
}

fn roots(path: &str, env: &Env) -> Result<Roots, Error> {
    let roots = Roots::new(certificates(path, env)?);
    ensure(!roots.store.is_empty(), "the file holds no valid certificate")?;
    Ok(roots)
}

fn fingerprint(certificate: &CertificateDer) -> Vec<u8> {
    digest(&SHA256, certificate).as_ref().to_vec()
}

fn identity(cert: &str, key: &str, env: &Env) -> Result<CertifiedKey, Error> {
    let chain = certificates(cert, env).under("cert_file")?;
    let fail = |message| Error::new(message).under("key_file");
    let key = PrivateKeyDer::from_pem_slice(&env.read(key).under("key_file")?)
        .map_err(|_| fail("the file holds no unencrypted PEM key"))?;
    CertifiedKey::from_der(chain, key, &rustls::crypto::aws_lc_rs::default_provider())
        .map_err(|_| fail("the key does not belong to the certificate, or is of an unsupported kind"))
}

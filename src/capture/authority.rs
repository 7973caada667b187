//! The pod's own certificate authority. It is kept in a directory, so that what the app trusts
//! still holds after the sidecar restarts.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use foldhash::HashMap;
use parking_lot::Mutex;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use rustls::ServerConfig;
use rustls::pki_types::PrivateKeyDer;
use tokio_rustls::TlsAcceptor;

use crate::upstream::tls_builder;

const DAY: Duration = Duration::from_secs(86_400);

#[derive(Default, clap::Args)]
pub struct AuthorityFiles {
    /// Where the CA for tls.intercept is kept. It is made if it is not there
    #[arg(long, env = "FUSELINE_CA_DIR", value_name = "DIR")]
    pub ca_dir: Option<PathBuf>,
    /// Write the system's roots and that CA here, for the app to trust
    #[arg(long, env = "FUSELINE_TRUST_BUNDLE", value_name = "FILE", requires = "ca_dir")]
    trust_bundle: Option<PathBuf>,
}

pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    /// Bounded, since only configured hosts are signed for.
    issued: Mutex<HashMap<String, (SystemTime, TlsAcceptor)>>,
}

impl AuthorityFiles {
    pub fn open(&self) -> anyhow::Result<Option<Authority>> {
        let Some(directory) = &self.ca_dir else { return Ok(None) };
        let (key, certificate) =
            load_or_make(directory).with_context(|| format!("cannot use the CA in {}", directory.display()))?;
        if let Some(path) = &self.trust_bundle {
            let roots = rustls_native_certs::load_native_certs().certs;
            let roots: Vec<_> = roots.iter().map(|root| pem::Pem::new("CERTIFICATE", root.to_vec())).collect();
            let bundle = pem::encode_many_config(&roots, pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF));
            replace(path, &(bundle + &certificate), 0o644)
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(Some(Authority { issuer: Issuer::new(own_params(&key), key), issued: Mutex::default() }))
    }
}

fn load_or_make(directory: &Path) -> anyhow::Result<(KeyPair, String)> {
    let (key_file, certificate_file) = (directory.join("ca.key"), directory.join("ca.crt"));
    if !key_file.try_exists()? {
        anyhow::ensure!(!certificate_file.exists(), "ca.crt is there without ca.key");
        replace(&key_file, &KeyPair::generate()?.serialize_pem(), 0o600)?;
    }
    let key = KeyPair::from_pem(&fs::read_to_string(key_file)?).context("ca.key is not a PEM key")?;
    if !certificate_file.try_exists()? {
        replace(&certificate_file, &own_params(&key).self_signed(&key)?.pem(), 0o644)?;
    }
    let certificate = fs::read_to_string(certificate_file)?;
    let der = pem::parse(&certificate).context("ca.crt is not PEM")?.into_contents();
    let holds = |part: &[u8]| memchr::memmem::find(&der, part).is_some();
    anyhow::ensure!(holds(own_name(&key).as_bytes()), "ca.crt was not made by Fuseline from this ca.key");
    Ok((key, certificate))
}

/// Follows from the key, so that the issuer can be rebuilt without parsing its certificate.
fn own_name(key: &KeyPair) -> String {
    let tail: Vec<u8> = key.public_key_raw().iter().rev().take(6).copied().collect();
    format!("Fuseline pod CA {}", hex::encode(tail))
}

fn own_params(key: &KeyPair) -> CertificateParams {
    let mut params = valid_for(CertificateParams::default(), &own_name(key), DAY * 3650);
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    params
}

fn valid_for(mut params: CertificateParams, name: &str, life: Duration) -> CertificateParams {
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    (params.not_before, params.not_after) = ((SystemTime::now() - DAY).into(), (SystemTime::now() + life).into());
    params
}

/// A reader sees the old file or the new one, never a part.
fn replace(path: &Path, content: &str, mode: u32) -> anyhow::Result<()> {
    let directory = std::path::absolute(path)?.parent().context("not a file's path")?.to_owned();
    fs::create_dir_all(&directory)?;
    let mut staged = tempfile::NamedTempFile::new_in(directory)?;
    staged.write_all(content.as_bytes())?;
    staged.as_file().set_permissions(fs::Permissions::from_mode(mode))?;
    staged.persist(path)?;
    Ok(())
}

impl Authority {
    /// The caller must have checked that `host` belongs to an upstream that opted in.
    pub fn acceptor(&self, host: &str) -> anyhow::Result<TlsAcceptor> {
        let is_fresh = |issued: &SystemTime| issued.elapsed().is_ok_and(|age| age < DAY);
        if let Some((_, acceptor)) = self.issued.lock().get(host).filter(|(issued, _)| is_fresh(issued)) {
            return Ok(acceptor.clone());
        }
        let mut params = valid_for(CertificateParams::new([host.to_owned()])?, "Fuseline sidecar", DAY * 7);
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let key = KeyPair::generate()?;
        let chain = vec![params.signed_by(&key, &self.issuer)?.into()];
        let builder = tls_builder(ServerConfig::builder_with_provider).with_no_client_auth();
        let mut config = builder.with_single_cert(chain, PrivateKeyDer::Pkcs8(key.serialize_der().into()))?;
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        let acceptor = TlsAcceptor::from(Arc::new(config));
        self.issued.lock().insert(host.to_owned(), (SystemTime::now(), acceptor.clone()));
        Ok(acceptor)
    }
}

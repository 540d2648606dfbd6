//! TLS as Open vSwitch has it: each side shows a certificate that the other's CA has signed.
//!
//! Names are not compared, since switches are reached by address and `ovs-pki` puts none in a
//! certificate. So the CA must be one that signs for this network alone.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::Error;

/// The PEM files of `ssl:` and `pssl:` endpoints, as `ovs-vsctl set-ssl` takes them.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsFiles {
    /// This side's key.
    pub private_key: PathBuf,
    /// This side's certificate, and then any between it and the CA.
    pub certificate: PathBuf,
    /// One or more CAs, one of which must have signed a peer's certificate.
    pub ca_certificate: PathBuf,
}

#[derive(Clone)]
pub(super) struct Tls {
    pub acceptor: TlsAcceptor,
    pub connector: TlsConnector,
}

fn unusable(role: &'static str, path: &Path, reason: impl Display) -> Error {
    Error::Pem { role, path: path.into(), reason: reason.to_string() }
}

fn certificates(role: &'static str, path: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(found) if found.is_empty() => Err(unusable(role, path, "it holds no PEM certificate")),
        found => found.map_err(|error| unusable(role, path, error)),
    }
}

impl Tls {
    pub fn load(files: &TlsFiles) -> Result<Self, Error> {
        let bad_key = |reason: &dyn Display| unusable("private key", &files.private_key, reason);
        let bad_ca =
            |reason: &dyn Display| unusable("CA certificate", &files.ca_certificate, reason);
        let bad_pair = |error| match error {
            rustls::Error::InconsistentKeys(_) => {
                bad_key(&format!("it is not the key of {}", files.certificate.display()))
            }
            rustls::Error::InvalidCertificate(_) => {
                let reason = format!("{error}; it must be of X.509 version 3");
                unusable("certificate", &files.certificate, reason)
            }
            _ => {
                bad_key(&format!("{error}; it must be RSA of 2048 bits or more, ECDSA or Ed25519"))
            }
        };
        let key =
            PrivateKeyDer::from_pem_file(&files.private_key).map_err(|error| bad_key(&error))?;
        let chain = certificates("certificate", &files.certificate)?;
        let mut roots = RootCertStore::empty();
        for root in certificates("CA certificate", &files.ca_certificate)? {
            roots.add(root).map_err(|error| bad_ca(&error))?;
        }
        let roots = Arc::new(roots);
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());

        let clients = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let server = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .map_err(bad_pair)?
            .with_client_cert_verifier(clients.build().map_err(|error| bad_ca(&error))?)
            .with_single_cert(chain.clone(), key.clone_key())
            .map_err(bad_pair)?;
        let servers = SignedByCa { roots, algorithms: provider.signature_verification_algorithms };
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(bad_pair)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(servers))
            .with_client_auth_cert(chain, key)
            .map_err(bad_pair)?;
        // Connections are few and long, so each may as well check the certificate afresh.
        client.resumption = rustls::client::Resumption::disabled();
        Ok(Self { acceptor: Arc::new(server).into(), connector: Arc::new(client).into() })
    }
}

/// Makes all of rustls's checks on a server but that of its name.
#[derive(Debug)]
struct SignedByCa {
    roots: Arc<RootCertStore>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for SignedByCa {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let parsed = ParsedCertificate::try_from(certificate)?;
        let Self { roots, algorithms } = self;
        verify_server_cert_signed_by_trust_anchor(
            &parsed,
            roots,
            intermediates,
            now,
            algorithms.all,
        )?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

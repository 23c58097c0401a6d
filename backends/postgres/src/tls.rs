//! Gives `sslmode` and its companions the meanings that they have in libpq.

use std::{str::FromStr, sync::Arc};

use rustls::{
    ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor,
    },
    crypto::{self, WebPkiSupportedAlgorithms},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Disable,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

impl FromStr for Mode {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "disable" => Ok(Self::Disable),
            "allow" | "prefer" => Ok(Self::Prefer),
            "require" => Ok(Self::Require),
            "verify-ca" => Ok(Self::VerifyCa),
            "verify-full" => Ok(Self::VerifyFull),
            _ => Err("sslmode must be disable, allow, prefer, require, verify-ca or verify-full"),
        }
    }
}

/// The TLS parameters of a URL.
#[derive(Default)]
pub(crate) struct Tls {
    pub(crate) mode: Option<Mode>,
    pub(crate) roots: Option<String>,
    pub(crate) certificate: Option<String>,
    pub(crate) key: Option<String>,
}

impl Tls {
    fn mode(&self) -> Mode {
        self.mode.unwrap_or(if self.roots.as_deref() == Some("system") {
            Mode::VerifyFull
        } else {
            Mode::Prefer
        })
    }

    pub(crate) fn driver_mode(&self) -> SslMode {
        match self.mode() {
            Mode::Disable => SslMode::Disable,
            Mode::Prefer => SslMode::Prefer,
            Mode::Require | Mode::VerifyCa | Mode::VerifyFull => SslMode::Require,
        }
    }

    /// Reads the files that are named.
    pub(crate) fn connector(&self) -> Result<MakeRustlsConnect, String> {
        #[allow(deprecated, reason = "it is deprecated only for lacking post-quantum key exchange")]
        let provider = Arc::new(crypto::ring::default_provider());
        let algorithms = provider.signature_verification_algorithms;
        let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let builder = builder.map_err(|error| error.to_string())?;
        let builder = match (self.mode(), self.roots()?) {
            (Mode::VerifyFull, Some(roots)) => builder.with_root_certificates(roots),
            (_, roots) => {
                builder.dangerous().with_custom_certificate_verifier(Arc::new(AnyName { roots, algorithms }))
            }
        };
        let mut config = match (&self.certificate, &self.key) {
            (None, None) => builder.with_no_client_auth(),
            (Some(certificate), Some(key)) => {
                let key = PrivateKeyDer::from_pem_file(key)
                    .map_err(|_| format!("cannot read an unencrypted key from sslkey {key:?}"))?;
                let config = builder.with_client_auth_cert(certificates("sslcert", certificate)?, key);
                config.map_err(|error| format!("cannot use sslcert with sslkey: {error}"))?
            }
            _ => return Err("sslcert and sslkey go together".to_owned()),
        };
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        Ok(MakeRustlsConnect::new(config))
    }

    /// The authorities that must have signed the server's certificate, if any must.
    fn roots(&self) -> Result<Option<RootCertStore>, String> {
        let found = match (self.mode(), self.roots.as_deref()) {
            (Mode::Disable, _) | (Mode::Prefer | Mode::Require, None) => return Ok(None),
            (Mode::VerifyFull, None | Some("system")) => rustls_native_certs::load_native_certs().certs,
            // Anyone can get a certificate from a public authority, so its signature alone proves nothing.
            (_, None | Some("system")) => {
                return Err("use sslmode=verify-full, or name a file in sslrootcert".to_owned());
            }
            (_, Some(file)) => certificates("sslrootcert", file)?,
        };
        let mut roots = RootCertStore::empty();
        match roots.add_parsable_certificates(found) {
            (0, _) => Err("found no authority to trust; name a PEM file of them in sslrootcert".to_owned()),
            _ => Ok(Some(roots)),
        }
    }
}

fn certificates(parameter: &str, file: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let found = CertificateDer::pem_file_iter(file).and_then(Iterator::collect);
    found.map_err(|error| format!("cannot read {parameter} {file:?}: {error}"))
}

/// The check for the modes below `verify-full`: the issuer if there are roots, and never the host's name.
#[derive(Debug)]
struct AnyName {
    roots: Option<RootCertStore>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for AnyName {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(roots) = &self.roots {
            let certificate = ParsedCertificate::try_from(certificate)?;
            verify_server_cert_signed_by_trust_anchor(&certificate, roots, chain, now, self.algorithms.all)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

//! The keys that name OpenFlow channels, which `[switch]` and `[openflow]` share.

use anyhow::{Context, Result, ensure};
use openflow_agent::channel::{Endpoint, TlsFiles};
use serde::Deserialize;
use std::path::{Path, PathBuf};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct TlsTable {
    private_key: PathBuf,
    certificate: PathBuf,
    ca_certificate: PathBuf,
}

impl TlsTable {
    pub(super) fn within(self, folder: &Path) -> TlsFiles {
        TlsFiles {
            private_key: folder.join(self.private_key),
            certificate: folder.join(self.certificate),
            ca_certificate: folder.join(self.ca_certificate),
        }
    }
}

/// Reads up to `most` targets. `missing_tls` names the table of TLS files, if that is absent.
pub(super) fn endpoints(
    listen: &[String],
    connect: &[String],
    most: usize,
    missing_tls: Option<&str>,
) -> Result<Vec<Endpoint>> {
    ensure!(
        listen.len() + connect.len() <= most,
        "`listen` and `connect` take {most} targets in all"
    );
    let listen = listen.iter().map(|text| ("listen", "ptcp: or pssl:", true, text));
    let connect = connect.iter().map(|text| ("connect", "tcp: or ssl:", false, text));
    let check = |(key, schemes, is_passive, text): (&str, &str, bool, &String)| {
        let endpoint: Endpoint = text.parse().with_context(|| format!("{key} {text:?}"))?;
        ensure!(endpoint.is_passive == is_passive, "{key} takes {schemes}, not {text:?}");
        match missing_tls {
            Some(table) if endpoint.is_tls => anyhow::bail!("{text:?} needs {table}"),
            _ => Ok(endpoint),
        }
    };
    listen.chain(connect).map(check).collect()
}

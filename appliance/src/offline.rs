//! `appliance format` and `appliance fsck`, which work on a stopped node's devices.

use crate::config::Config;
use crate::device::{AnyDevice, Choice, Devices};
use anyhow::{Result, ensure};
use bidcast_fastpath::dpdk::{Eal, EalConfig};
use spdk_store::{Identity, Member, Options};
use std::io::{self, Write};
use std::path::PathBuf;

pub fn format(config: &Config, force: bool) -> Result<()> {
    let members = open(&config.devices, true)?;
    spdk_store::format(members, config.identity(), u64::from_le_bytes(crate::random()?), force)?;
    Ok(writeln!(
        io::stdout(),
        "formatted for node {} of cluster {}",
        config.node,
        config.map.cluster()
    )?)
}

/// Checks the devices of `config`, or else those at `paths`, whoever's they are.
pub fn fsck(config: Option<&Config>, paths: Vec<PathBuf>, json: bool) -> Result<()> {
    let named =
        Devices(paths.into_iter().map(|path| Choice::Path { path, create_bytes: None }).collect());
    let devices = config.map_or(&named, |config| &config.devices);
    let identity: Option<Identity> = config.map(Config::identity);
    let report = spdk_store::fsck(open(devices, false)?, identity)?;
    let text = if json { serde_json::to_string(&report)? } else { report.to_string() };
    writeln!(io::stdout(), "{text}")?;
    ensure!(report.is_clean(), "the store is damaged");
    Ok(())
}

fn open(devices: &Devices, may_create: bool) -> Result<Vec<Member<AnyDevice>>> {
    if devices.need_dpdk() {
        let mut needs = EalConfig::default();
        devices.add_needs(&mut needs, &Options::new(0), 1);
        Eal::init(&needs)?;
    }
    devices.open(may_create, 1)
}

//! The secret and the configuration files. A file that exists keeps its owner's edits.

use super::config_text::{self, client_text, station_text};
use super::folder::{self, Folder, SECRET};
use super::settings::Settings;
use super::{fabric, usage, wiring};
use anyhow::{Result, anyhow};
use bidcast_protocol::auth::ClusterSecret;
use bidcast_protocol::ids::NodeId;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use toml::{Table, Value};

/// The lists that have an entry for each spare, by table and key.
const SPARE_LISTS: [(&str, &str); 2] = [("switch", "ports"), ("openflow", "connect")];

/// Bytes from the operating system's randomness, in hexadecimal.
pub fn random_hex<const BYTES: usize>() -> Result<String> {
    let mut bytes = [0; BYTES];
    getrandom::fill(&mut bytes).map_err(|error| anyhow!("can't get random bytes: {error}"))?;
    Ok(hex::encode(bytes))
}

/// Writes the cluster's secret and the client's configuration where they are absent.
pub fn prepare_client(folder: &Folder, settings: &Settings) -> Result<()> {
    let (secret_path, config_path) = (folder.file(SECRET), folder.file(folder::CLIENT_CONFIG));
    let kept = folder::read(&secret_path)?;
    let is_new = kept.is_none();
    let digits = kept.map_or_else(random_hex::<32>, Ok)?;
    let secret: ClusterSecret = (digits.trim().parse())
        .map_err(|error| usage(format!("{}: {error}", secret_path.display())))?;
    // The secret comes last, so that an interruption never leaves it beside an older one's key.
    if is_new || !config_path.exists() {
        folder::write(&config_path, &client_text(settings, &secret))?;
    }
    if is_new {
        folder::write(&secret_path, &format!("{digits}\n"))?;
    }
    Ok(())
}

/// Writes a station's configuration, or brings its metrics address up to date. Returns its path.
pub fn prepare_node(
    folder: &Folder,
    settings: &Settings,
    node: NodeId,
    metrics: SocketAddr,
) -> Result<PathBuf> {
    folder::create(&folder.node(node))?;
    let path = folder.node(node).join(folder::NODE_CONFIG);
    if !path.exists() {
        folder::write(&path, &station_text(settings, node, metrics))?;
    }
    edit(&path, |config| {
        if let Some(listen) = entry(config, ("metrics", "listen")) {
            *listen = metrics.to_string().into();
        }
    })?;
    Ok(path)
}

/// Gives the founders' files the form of a node that joins. Once the nodes have changed, founders
/// with blank stores could otherwise found a second cluster.
pub fn end_founding(folder: &Folder, settings: &Settings) -> Result<()> {
    settings.node_ids().try_for_each(|node| {
        edit(&folder.node(node).join(folder::NODE_CONFIG), |config| {
            let cluster = config.get_mut("cluster").and_then(Value::as_table_mut);
            if cluster.and_then(|table| table.remove("nodes")).is_some() {
                config.insert("address".into(), fabric::address(node).to_string().into());
            }
        })
    })
}

/// Makes the client's seeds, if it has any, the cluster's present nodes.
pub fn renew_seeds(folder: &Folder, settings: &Settings) -> Result<()> {
    edit(&folder.file(folder::CLIENT_CONFIG), |config| {
        if let Some(seeds) = config.get_mut("seeds") {
            *seeds = config_text::seeds(settings).into();
        }
    })
}

/// Gives each station the ports and the switches to call that it has `after`, and had not `before`.
pub fn add_spares(folder: &Folder, before: &Settings, after: &Settings) -> Result<()> {
    for station in wiring::lone_switches(after).into_iter().chain(after.node_ids()) {
        let parse = |it| station_text(it, station, (Ipv4Addr::LOCALHOST, 0).into()).parse();
        let (mut old, mut new): (Table, Table) = (parse(before)?, parse(after)?);
        edit(&folder.node(station).join(folder::NODE_CONFIG), |config| {
            for key in SPARE_LISTS {
                let lists = [&mut old, &mut new, config].map(|it| entry(it, key)?.as_array_mut());
                if let [Some(old), Some(new), Some(kept)] = lists {
                    new.retain(|it| !old.contains(it) && !kept.contains(it));
                    kept.append(new);
                }
            }
        })?;
    }
    Ok(())
}

fn entry<'a>(config: &'a mut Table, (table, key): (&str, &str)) -> Option<&'a mut Value> {
    config.get_mut(table)?.get_mut(key)
}

/// Rewrites a file, if it exists and `change` makes a difference.
fn edit(path: &Path, change: impl FnOnce(&mut Table)) -> Result<()> {
    let Some(kept) = folder::read_toml::<Table>(path)? else { return Ok(()) };
    let mut config = kept.clone();
    change(&mut config);
    if config == kept { Ok(()) } else { folder::write(path, &config.to_string()) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dev::settings::tests::settings;
    use bidcast_protocol::ids::KeyId;
    use std::fs;
    use std::os::unix::fs::PermissionsExt;

    fn loopback(port: u16) -> SocketAddr {
        ([127, 0, 0, 1], port).into()
    }

    #[test]
    fn edits_outlive_a_new_metrics_port() {
        let root = tempfile::tempdir().unwrap();
        let (folder, settings) = (Folder::at(root.path()).unwrap(), settings("--port tap"));
        let path = prepare_node(&folder, &settings, NodeId(1), loopback(1)).unwrap();
        fs::write(&path, format!("poll = \"busy\"\n{}", fs::read_to_string(&path).unwrap()))
            .unwrap();
        prepare_node(&folder, &settings, NodeId(1), loopback(2)).unwrap();
        let config: Table = folder::read_toml(&path).unwrap().unwrap();
        assert_eq!(config["poll"].as_str(), Some("busy"));
        assert_eq!(config["port"]["interface"].as_str(), Some("node1"));
        assert_eq!(config["metrics"]["listen"].as_str(), Some("127.0.0.1:2"));
    }

    #[test]
    fn an_edited_founder_ends_up_like_a_node_that_joins() {
        for flags in ["", "--switch embedded", "--port memif", "--switch mixed", "--switch tree"] {
            let root = tempfile::tempdir().unwrap();
            let (folder, mut settings) = (Folder::at(root.path()).unwrap(), settings(flags));
            let busy = |text| format!("poll = \"busy\"\n{text}");
            let stations = [wiring::lone_switches(&settings), vec![NodeId(2)]].concat();
            for &station in &stations {
                let path = prepare_node(&folder, &settings, station, loopback(1)).unwrap();
                fs::write(&path, busy(fs::read_to_string(&path).unwrap())).unwrap();
            }
            settings.changes.added = vec![1 << 30; 4];
            end_founding(&folder, &settings).unwrap();
            let before = settings.clone();
            settings.changes.room = Some(13);
            add_spares(&folder, &before, &settings).unwrap();
            for station in stations {
                let path = folder.node(station).join(folder::NODE_CONFIG);
                let mut found: Table = folder::read_toml(&path).unwrap().unwrap();
                let mut fresh =
                    busy(station_text(&settings, station, loopback(1))).parse().unwrap();
                for config in [&mut found, &mut fresh] {
                    let ports = entry(config, ("switch", "ports")).and_then(Value::as_array_mut);
                    ports.into_iter().for_each(|ports| ports.sort_by_key(Value::to_string));
                }
                assert_eq!(found, fresh, "{flags}");
                assert_eq!(found.contains_key("address"), wiring::is_node(station));
            }
        }
    }

    #[test]
    fn the_client_key_is_private_and_follows_the_secret() {
        let root = tempfile::tempdir().unwrap();
        let folder = Folder::at(root.path()).unwrap();
        let (secret_path, config_path) = (folder.file(SECRET), folder.file(folder::CLIENT_CONFIG));
        let prepare = || {
            prepare_client(&folder, &settings("--nodes 2")).unwrap();
            let secret: ClusterSecret =
                fs::read_to_string(&secret_path).unwrap().trim().parse().unwrap();
            let key = secret.key(KeyId(1)).to_text();
            let expected = toml::toml! {
                seeds = ["10.77.0.1:7400", "10.77.0.2:7400"]
                key = (key.as_str())
                socket_broker = "fabric.sock"
            };
            assert_eq!(folder::read_toml(&config_path).unwrap(), Some(expected));
            key
        };
        let first = prepare();
        for path in [&secret_path, &config_path] {
            assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o777, 0o600);
        }
        fs::remove_file(&config_path).unwrap();
        assert_eq!(prepare(), first);
        fs::remove_file(&secret_path).unwrap();
        assert_ne!(prepare(), first);
    }
}

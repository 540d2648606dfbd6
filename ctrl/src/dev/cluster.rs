//! A cluster as its folder records it: the settings, and what was started.

use super::faults::Faults;
use super::folder::{self, Folder};
use super::namespace::Namespace;
use super::process::{self, Process};
use super::settings::{PortKind, Settings};
use super::{memif, usage};
use anyhow::{Context, Result};
use bidcast_protocol::ids::NodeId;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

/// What commands leave for later ones. Any process in it may have died since.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct State {
    /// The device and inode of the folder. A copy of it has no claim to these processes.
    folder_identity: (u64, u64),
    pub switch_keeper: Option<Process>,
    pub client_keeper: Option<Process>,
    /// By station, so with the embedded switches.
    pub appliances: BTreeMap<NodeId, Process>,
    /// Open vSwitch's database server and its switch daemon.
    pub ovs: Vec<Process>,
    pub metrics_ports: BTreeMap<NodeId, u16>,
    pub faults: Faults,
}

/// A folder that holds a cluster.
pub struct Cluster {
    pub folder: Folder,
    pub settings: Settings,
    pub state: State,
    _lock: Option<File>,
}

impl Cluster {
    /// Opens a cluster to look at it, even while another command is changing it.
    pub fn read(folder: Folder) -> Result<Self> {
        Self::load(folder, None)
    }

    /// Opens a cluster to change it.
    pub fn lock(folder: Folder) -> Result<Self> {
        let lock = if folder.path().is_dir() { Some(folder.lock()?) } else { None };
        Self::load(folder, lock)
    }

    /// Reads the folder, and holds `lock` until the cluster is dropped.
    pub fn load(folder: Folder, lock: Option<File>) -> Result<Self> {
        if folder.is_vacant()? {
            return Err(usage(format!("no dev cluster in {folder}; `ctrl dev up` makes one")));
        }
        let path = folder.file(folder::SETTINGS);
        let settings: Settings = folder::read_toml(&path)?.ok_or_else(|| {
            usage(format!("{folder} is neither empty nor a dev cluster; choose another --dir"))
        })?;
        settings.validate().map_err(|error| usage(format!("{}: {error}", path.display())))?;
        let path = folder.file(folder::STATE);
        let mut state: State = match folder::read(&path)? {
            Some(text) => serde_json::from_str(&text)
                .map_err(|error| usage(format!("{} is damaged: {error}", path.display())))?,
            None => State::default(),
        };
        let metadata = fs::metadata(folder.path())?;
        let folder_identity = (metadata.dev(), metadata.ino());
        if state.folder_identity != folder_identity {
            let metrics_ports = state.metrics_ports;
            state = State { folder_identity, metrics_ports, ..State::default() };
        }
        if !state.switch_keeper.as_ref().is_some_and(Process::is_running) {
            state.faults = Faults::default();
        }
        Ok(Self { folder, settings, state, _lock: lock })
    }

    pub fn save(&self) -> Result<()> {
        folder::write(&self.folder.file(folder::STATE), &serde_json::to_string_pretty(&self.state)?)
    }

    pub fn save_settings(&self) -> Result<()> {
        folder::write(&self.folder.file(folder::SETTINGS), &toml::to_string(&self.settings)?)
    }

    /// Lets other commands in.
    pub fn unlock(self) -> Folder {
        self.folder
    }

    /// The switch's namespace, if its keeper is running.
    pub fn switch(&self) -> Option<Namespace> {
        let keeper = self.state.switch_keeper.as_ref().filter(|keeper| keeper.is_running())?;
        Some(Namespace::of(keeper.pid))
    }

    /// The switch's namespace, for a command that can't do without it.
    pub fn require_switch(&self) -> Result<Namespace> {
        self.switch().with_context(|| {
            format!("the cluster in {} is down; `ctrl dev up` starts it", self.folder)
        })
    }

    /// The keeper of the client's namespace, if it is running.
    pub fn client_keeper(&self) -> Option<&Process> {
        self.state.client_keeper.as_ref().filter(|keeper| keeper.is_running())
    }

    /// The node that a user means by `number`.
    pub fn node(&self, number: u16) -> Result<NodeId> {
        let count = self.settings.last_node();
        self.settings.node_ids().find(|node| node.0 == number).ok_or_else(|| {
            usage(format!("there is no node {number}: the cluster has nodes 1 to {count}"))
        })
    }

    /// A node's appliance, if it is running.
    pub fn appliance(&self, node: NodeId) -> Option<&Process> {
        self.state.appliances.get(&node).filter(|appliance| appliance.is_running())
    }

    /// Changes the faults, in the switch and on record.
    pub fn change_faults(&mut self, change: impl FnOnce(&mut Faults)) -> Result<()> {
        let switch = self.require_switch()?;
        let mut faults = self.state.faults.clone();
        change(&mut faults);
        if faults != self.state.faults {
            if self.settings.port == PortKind::Memif {
                memif::apply_faults(self, &faults)?;
            } else {
                faults.apply_rules(switch, &self.settings)?;
            }
            if faults.unplugged != self.state.faults.unplugged {
                faults.apply_cables(switch, &self.settings)?;
            }
            self.state.faults = faults;
            self.save()?;
        }
        Ok(())
    }

    /// Stops the appliances and Open vSwitch, then the keepers, whose namespaces and links go with them.
    pub fn stop(&mut self) -> Result<()> {
        let state = &mut self.state;
        process::stop(&Vec::from_iter(std::mem::take(&mut state.appliances).into_values()))?;
        process::stop(&std::mem::take(&mut state.ovs))?;
        let keepers = [state.client_keeper.take(), state.switch_keeper.take()];
        process::stop(&Vec::from_iter(keepers.into_iter().flatten()))?;
        state.faults = Faults::default();
        // The socket may be absent, and a stale one is replaced at the next start.
        let _ = fs::remove_file(self.folder.file(folder::BROKER_SOCKET));
        self.save()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dev::settings::tests::settings;
    use std::path::Path;

    #[test]
    fn a_copied_folder_has_none_of_the_original_processes() {
        let [original, copy] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let open = |path: &Path| Cluster::read(Folder::at(path).unwrap()).unwrap();
        let text = toml::to_string(&settings("")).unwrap();
        fs::write(original.path().join(folder::SETTINGS), text).unwrap();
        let mut cluster = open(original.path());
        cluster.state.appliances.insert(NodeId(1), Process::identify(std::process::id()).unwrap());
        cluster.save().unwrap();
        for name in [folder::SETTINGS, folder::STATE] {
            fs::copy(original.path().join(name), copy.path().join(name)).unwrap();
        }
        assert!(open(original.path()).appliance(NodeId(1)).is_some());
        assert!(open(copy.path()).appliance(NodeId(1)).is_none());
    }
}

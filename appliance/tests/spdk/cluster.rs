//! Dev clusters whose stores are on one NVMe/TCP target.

use crate::support::*;
use crate::target::{Plan, Target};
use serde_json::Value;
use std::fs;
use std::path::Path;
use std::process::Command;

fn dev(cluster: &Path, line: &str) -> Value {
    let mut command = ctrl(cluster);
    command.args(["--json", "dev"]).args(line.split(' ')).arg("--dir").arg(cluster);
    serde_json::from_slice(&output_of(&mut command)).unwrap()
}

fn kill(cluster: &Path, nodes: usize) {
    (1..=nodes).for_each(|node| drop(dev(cluster, &format!("kill {node}"))));
}

/// Makes a cluster of dead nodes, and deals them a target's disks of these sector sizes in turn.
fn prepare(folder: &Path, cluster: &Path, nodes: usize, sector_sizes: &[u32]) -> Target {
    let info = dev(cluster, &format!("up --nodes {nodes} --cores 2 --store-size 64MiB"));
    kill(cluster, nodes);
    // The appliances run in the switch's namespace, so the target listens there.
    let switch = info["switch"]["netns_pid"].as_u64().unwrap();
    shell(&format!("nsenter --net=/proc/{switch}/ns/net ip link set lo up"));
    let target = Plan { beside_pid: Some(switch), ..plan(folder, sector_sizes) }.start();
    for node in 0..nodes {
        let path = cluster.join(format!("node{}/appliance.toml", node + 1));
        let mut config: toml::Table = fs::read_to_string(&path).unwrap().parse().unwrap();
        let transports =
            (node..sector_sizes.len()).step_by(nodes).map(|it| target.plan.transport(it));
        let tables = transports.map(|transport| toml::toml! { transport = transport });
        config["store"] = Vec::from_iter(tables).into();
        fs::write(&path, config.to_string()).unwrap();
    }
    target
}

#[test]
fn objects_survive_the_death_of_all_three_nodes() {
    isolated(|folder| {
        let cluster = &folder.join("cluster");
        let _target = prepare(folder, cluster, 3, &[512, 4096, 4096]);
        dev(cluster, "up");
        put_objects(cluster);
        kill(cluster, 3);
        for disk in 0..3 {
            let image = fs::read(disk_path(folder, disk)).unwrap();
            for (key, value) in objects() {
                assert!(image.windows(64).any(|it| it == &value[..64]), "disk {disk} lacks {key}");
            }
        }
        dev(cluster, "up");
        check_objects(cluster);
        dev(cluster, "down");
    });
}

#[test]
fn a_node_with_two_namespaces_is_formatted_used_and_checked() {
    isolated(|folder| {
        let cluster = &folder.join("cluster");
        let _target = prepare(folder, cluster, 1, &[512, 4096]);
        let appliance = |words: &[&str]| {
            let switch = &dev(cluster, "info")["switch"]["netns_pid"];
            let mut command = Command::new("nsenter");
            command
                .arg(format!("--net=/proc/{switch}/ns/net"))
                .arg(env!("CARGO_BIN_EXE_appliance"));
            command.arg("--config").arg(cluster.join("node1/appliance.toml"));
            output_of(command.args(words).env("RUNTIME_DIRECTORY", folder))
        };
        appliance(&["format"]);
        dev(cluster, "up");
        put_objects(cluster);
        kill(cluster, 1);

        let report: Value = serde_json::from_slice(&appliance(&["fsck", "--json"])).unwrap();
        assert_eq!(report["devices"].as_array().unwrap().len(), 2);
        // The kill may have come before the last commit mark was written.
        let count = |field: &str| report[field].as_u64().unwrap();
        assert_eq!([count("records") + count("undecided"), count("damaged")], [3, 0]);
        dev(cluster, "up");
        check_objects(cluster);
        dev(cluster, "down");
    });
}

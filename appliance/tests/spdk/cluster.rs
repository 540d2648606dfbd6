//! A dev cluster whose three stores are on one NVMe/TCP target.

use crate::support::*;
use crate::target::Plan;
use serde_json::Value;
use std::fs;

#[test]
fn objects_survive_the_death_of_all_three_nodes() {
    isolated(|folder| {
        let cluster = folder.join("cluster");
        let dev = |line: &str| -> Value {
            let mut command = ctrl(&cluster);
            command.args(["--json", "dev"]).args(line.split(' ')).arg("--dir").arg(&cluster);
            serde_json::from_slice(&output_of(&mut command)).unwrap()
        };
        let kill_all = || (1..=3).for_each(|node| drop(dev(&format!("kill {node}"))));

        // The appliances run in the switch's namespace, so the target listens there.
        let switch =
            dev("up --nodes 3 --store-size 64MiB")["switch"]["netns_pid"].as_u64().unwrap();
        kill_all();
        shell(&format!("nsenter --net=/proc/{switch}/ns/net ip link set lo up"));
        let target = Plan { beside_pid: Some(switch), ..plan(folder, &[512, 4096, 4096]) }.start();
        for disk in 0..3 {
            let path = cluster.join(format!("node{}/appliance.toml", disk + 1));
            let mut config: toml::Table = fs::read_to_string(&path).unwrap().parse().unwrap();
            let transport = target.plan.transport(disk);
            config["store"] = toml::toml! { transport = transport }.into();
            fs::write(&path, config.to_string()).unwrap();
        }

        dev("up");
        put_objects(&cluster);
        kill_all();
        for disk in 0..3 {
            let image = fs::read(disk_path(folder, disk)).unwrap();
            for (key, value) in objects() {
                assert!(image.windows(64).any(|it| it == &value[..64]), "disk {disk} lacks {key}");
            }
        }
        dev("up");
        check_objects(&cluster);
        dev("down");
    });
}

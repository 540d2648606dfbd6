//! The recursive commands.

use crate::harness::{Cluster, tree};
use bidcast_client::blocking::Client;
use bidcast_client::{Config, PutOptions};
use std::os::unix::fs::symlink;

#[test]
fn get_never_writes_outside_its_folder() {
    let cluster = Cluster::up("--nodes 1");
    let secret = cluster.file("outside/secret", 5);
    std::fs::create_dir(cluster.path("target")).unwrap();
    symlink("../outside", cluster.path("target/linked")).unwrap();
    symlink("../outside/secret", cluster.path("target/link")).unwrap();

    let client = Client::connect(&Config::load(&cluster.path("cluster/client.toml")).unwrap());
    let bucket = client.unwrap().bucket("demo").unwrap();
    let absolute = cluster.path("outside/absolute").display().to_string();
    let hostile = [
        "../outside/secret",
        "a/../../outside/new",
        &absolute,
        "linked/new",
        "..",
        "a\0b",
        "full/",
    ];
    for key in hostile.into_iter().chain(["link", "plain/file"]) {
        bucket.put(&format!("tree/{key}"), "new", PutOptions::default()).unwrap();
    }

    let before = tree(&cluster.path("outside"));
    cluster.fails("get -r demo/tree target", 1, "7 of 9 objects failed");
    assert_eq!(tree(&cluster.path("outside")), before);
    assert_eq!(std::fs::read(cluster.path("outside/secret")).unwrap(), secret);
    for written in ["target/link", "target/plain/file"] {
        assert_eq!(std::fs::read(cluster.path(written)).unwrap(), b"new");
    }
}

#[test]
fn a_folder_ends_at_its_slash() {
    let cluster = Cluster::up("--nodes 1");
    cluster.file("tree/a/b", 1);
    cluster.file("tree/c", 2);
    for location in ["demo/photos", "demo/photos2/"] {
        assert_eq!(cluster.json(&format!("put -r tree {location}"))["bytes"], 3);
    }
    cluster.fails("put -r --if-absent tree demo/photos", 4, "2 of 2 objects");
    cluster.fails("put tree demo/photos", 2, "add -r");

    assert_eq!(cluster.json("rm -r demo/photos")["objects"], 2);
    assert_eq!(cluster.keys("demo"), ["photos2/a/b", "photos2/c"]);
    cluster.fails("rm -r demo/photos", 3, "not found");
    cluster.fails("get -r demo/photos copy", 3, "not found");
    cluster.ok("rm -r demo");
    assert!(cluster.keys("demo").is_empty());
}

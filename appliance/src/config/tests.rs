use super::*;
use crate::device::Choice;

const SAMPLE: &str = include_str!("../../tests/null.toml");

fn load(bytes: &[u8]) -> Result<Config, String> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("secret"), "ab".repeat(32) + "\r\n").unwrap();
    std::fs::write(folder.path().join("a.toml"), bytes).unwrap();
    Config::load(&folder.path().join("a.toml")).map_err(|error| format!("{error:#}"))
}

#[test]
fn a_file_reads_alike_as_windows_saves_it() {
    let windows = format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [SAMPLE.as_bytes(), windows.as_bytes(), &utf16] {
        let config = load(bytes).unwrap();
        assert_eq!((config.host.address, config.host.mtu), (Ipv4Addr::new(10, 0, 0, 1), 9000));
        assert!(matches!(&config.devices.0[..], [Choice::Path { path, create_bytes }]
            if path.is_absolute() && *create_bytes == Some(64 << 20)));
    }
}

#[test]
fn every_kind_of_port_can_be_named() {
    for (keys, kind) in [
        ("'pci'\npci_address = '0000:3b:00.0'", PortKind::Pci { address: "0000:3b:00.0".into() }),
        ("'net_af_packet'\ninterface = 'e0'", PortKind::AfPacket { interface: "e0".into() }),
        (
            "'memif'\nsocket = '/run/s'\nserver = true",
            PortKind::Memif { socket: "/run/s".into(), server: true },
        ),
    ] {
        let port = load(SAMPLE.replace("\"null\"", keys).as_bytes()).unwrap().port;
        assert!(matches!(port, Attachment::Port(port) if port.kind == kind));
    }
}

#[test]
fn a_client_gets_the_seeds_and_a_key_but_not_the_secret() {
    let text = load(SAMPLE.as_bytes()).unwrap().for_client();
    assert!(
        text.starts_with("seeds = [\"10.0.0.1:7400\"]\nkey = \"1:") && !text.contains("abababab")
    );
}

#[test]
fn a_node_with_an_address_founds_nothing() {
    let mut file: toml::Table = SAMPLE.parse().unwrap();
    file["cluster"].as_table_mut().unwrap().remove("nodes");
    file.insert("address".into(), "10.0.0.4".into());
    let config = load(file.to_string().as_bytes()).unwrap();
    assert_eq!((config.map.epoch().0, config.host.address), (0, Ipv4Addr::new(10, 0, 0, 4)));
    assert_eq!(config.identity(), load(SAMPLE.as_bytes()).unwrap().identity());
}

#[test]
fn mistakes_are_named() {
    for (from, to, words) in [
        ("mtu = 9000", "mtus = 9000", "line 7"),
        ("mtu = 9000", "mtu = 9001", "[cluster]: mtu is 9001, but must be from 1500 to 9000"),
        ("\"1MiB\"", "'1 mile'", "\"1 mile\" is not a size"),
        ("node = 1", "node = 2", "node 2 is not in [[cluster.nodes]]"),
        ("\"null\"", "'tap'", "[port]: a port of this kind needs `interface`"),
        ("\"null\"", "'tap'\ninterface = 't'", "a tap port carries an MTU of 1500 at most"),
        ("\"null\"", "'null'\ninterface = 't'", "takes no `interface`"),
        ("\"64MiB\"", "4096", "[store]: size must be at least 16 MiB"),
        ("[store]", "[[store]]\npath = 'store'\n[[store]]", "store\" is listed twice"),
        ("[store]", "[[store]]\npth = 'a'\n[[store]]", "unknown field `pth`"),
        ("node = 1", "node = 1\naddress = '10.0.0.1'", "neither takes both"),
        (
            "[store]",
            "[placement]\ngrace_period = 0\n[store]",
            "[placement]: grace_period must be at least 1s",
        ),
        ("\"secret\"", "'a.toml'", "a cluster secret is 64 hexadecimal digits"),
    ] {
        let message = load(SAMPLE.replace(from, to).as_bytes()).err().unwrap();
        assert!(message.contains(words), "{message}");
    }
}

const SWITCH: &str =
    "[switch]\nlisten = ['ptcp:']\n[[switch.ports]]\nkind = 'af_packet'\ninterface = 'e0'\n";

fn load_switch(text: &str) -> Result<SwitchConfig, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    SwitchAlone::load(file.path())
        .map(|it| it.unwrap().switch)
        .map_err(|error| format!("{error:#}"))
}

#[test]
fn a_switch_stands_alone_or_beside_a_store() {
    let alone = load_switch(SWITCH).unwrap();
    assert_eq!(
        (alone.endpoints[0].address, alone.udp_ports),
        (([127, 0, 0, 1], 6653).into(), None)
    );
    let storing = SAMPLE.replace("\"null\"", "'switch'");
    let Attachment::Switch(switch) = load((storing.clone() + SWITCH).as_bytes()).unwrap().port
    else {
        panic!()
    };
    assert_eq!((switch.ports[0].mtu, switch.udp_ports), (9000, Some(7400..7401)));
    for (text, words) in [
        (SAMPLE.to_owned() + SWITCH, "`kind` must be \"switch\""),
        (
            storing.clone() + &SWITCH.replace("listen", "mtu = 1500\nlisten"),
            "come from [cluster] and [port]",
        ),
        (storing, "needs a [switch] table"),
    ] {
        assert!(load(text.as_bytes()).is_err_and(|message| message.contains(words)), "{words}");
    }
}

#[test]
fn a_switch_s_mistakes_are_named() {
    let twice = SWITCH.to_owned() + "[[switch.ports]]\nkind = 'af_packet'\ninterface = 'e0'";
    assert_eq!(load_switch(&twice).err().unwrap(), "[switch]: port 2 is listed twice");
    for (line, words) in [
        ("listen = ['tcp:127.0.0.1']", "listen takes ptcp: or pssl:"),
        ("connect = ['localhost']", "is none of tcp:IP"),
        ("connect = ['ssl:127.0.0.1']", "needs [switch.tls]"),
        ("fail_mode = 'open'", "\"standalone\" or \"secure\""),
        ("tables = 0", "tables is 0, but must be from 1 to 254"),
        ("datapath_id = 'xyz'", "up to 16 hexadecimal digits"),
        ("mtu = 100", "port 1: the MTU must be 1500 to 9000"),
        ("address = '10.0.0.1/24'", "`address` needs `kernel_tap`"),
        ("kernel_tap = 't'\naddress = '10.0.0.1'", "address is like"),
        ("rule = 1", "unknown field `rule`"),
    ] {
        let message = load_switch(&SWITCH.replace("listen = ['ptcp:']", line)).err().unwrap();
        assert!(message.contains(words), "{message}");
    }
}

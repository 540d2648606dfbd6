//! The ports of a switch: shared payloads and link state.

use super::*;

#[test]
fn copies_share_a_payload_on_every_virtual_driver() {
    isolated(|eal| {
        veth("near", "far", 1500);
        let folder = tempfile::tempdir().unwrap();
        let memif = |server| PortKind::Memif { socket: folder.path().join("memif"), server };
        let kinds = [
            PortKind::AfPacket { interface: "near".into() },
            memif(true),
            PortKind::Tap { interface: "tap0".into() },
        ];
        let mut configs =
            kinds.map(|kind| PortConfig { ring_frames: Some(128), ..PortConfig::new(kind, 1500) });
        PortConfig::join(&mut configs);
        let ports = configs.map(|config| DpdkPort::open(eal, &config).unwrap());
        let client = DpdkPort::open(eal, &PortConfig::new(memif(false), 1500)).unwrap();
        let peers = [af_packet(eal, "far", 1500), client, af_packet(eal, "tap0", 1500)];
        let pool = Pool::new(eal, 64, 2048, None).unwrap();

        for (mut port, mut peer) in ports.into_iter().zip(peers) {
            until("the link", || port.link_is_up() && peer.link_is_up());
            let (mut source, bytes) = (pool.allocate(1400).unwrap(), pattern(1400));
            source.as_mut().copy_from_slice(&bytes);
            let shapes: [(&[u8], usize); 3] = [(&[], 0), (&[0xff; 42], 42), (&[0xff; 46], 42)];
            let mut copies: Burst<_> =
                shapes.iter().flat_map(|(head, tail)| port.share(head, &source, *tail)).collect();
            drop(source);
            assert_eq!(pool.frames_in_use(), 1, "the copies hold the source's buffer");
            port.transmit(&mut copies);
            assert_eq!(pool.frames_in_use(), 0);

            let mut arrived = Burst::new();
            until("three copies", || {
                peer.receive(&mut arrived);
                arrived.len() == 3
            });
            for (frame, (head, tail)) in arrived.iter().zip(shapes) {
                assert_eq!(frame.as_ref(), [head, &bytes[tail..]].concat());
            }
        }
    });
}

#[test]
fn a_packet_socket_follows_its_interface_s_carrier() {
    isolated(|eal| {
        veth("near", "far", 1500);
        let port = af_packet(eal, "near", 1500);
        for (command, is_up) in
            [("set far down", false), ("set far up", true), ("delete far", false)]
        {
            run(&format!("ip link {command}"));
            until(command, || port.link_is_up() == is_up);
        }
    });
}

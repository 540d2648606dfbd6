//! TLS with the certificates that `ovs-pki` makes, between channels and with `ovs-ofctl`.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use super::{Caller, message};
use crate::channel::{Event, Limits, TlsFiles, spawn};

/// Makes the two CAs, and returns a switch's files and a controller's.
fn make_pki(folder: &Path) -> [TlsFiles; 2] {
    for arguments in ["init", "req+sign switch switch", "req+sign controller controller"] {
        let output = Command::new("ovs-pki")
            .args(["--batch", "--dir=pki", "--log=log"])
            .args(arguments.split(' '))
            .current_dir(folder)
            .output()
            .expect("ovs-pki, from openvswitch-common");
        assert!(output.status.success(), "{output:?}");
    }
    [("switch", "controller"), ("controller", "switch")].map(|(own, peer)| TlsFiles {
        private_key: folder.join(format!("{own}-privkey.pem")),
        certificate: folder.join(format!("{own}-cert.pem")),
        ca_certificate: folder.join(format!("pki/{peer}ca/cacert.pem")),
    })
}

fn pair(server: &TlsFiles, client: &TlsFiles) -> (Caller, Caller) {
    let server = Caller::new(Limits::default(), "pssl:0", Some(server));
    let client = Caller::new(Limits::default(), &format!("ssl:{}", server.address()), Some(client));
    (server, client)
}

#[test]
fn only_peers_that_the_ca_signed_get_through() {
    let folder = tempfile::tempdir().unwrap();
    let [switch, controller] = make_pki(folder.path());
    let (mut server, mut client) = pair(&switch, &controller);
    let (accepted, made) = (server.connected(), client.connected());
    client.handle.send(made, message(1, u16::MAX)).unwrap();
    assert_eq!(server.next(), Event::Message(accepted, message(1, u16::MAX)));
    server.handle.send(accepted, message(2, 8)).unwrap();
    server.handle.close(accepted);
    assert_eq!(client.next(), Event::Message(made, message(2, 8)));
    assert_eq!(client.next(), Event::Closed(made));

    // A switch poses as the controller. In TLS 1.3 a client learns of its refusal afterwards.
    let impostor = TlsFiles { ca_certificate: controller.ca_certificate.clone(), ..switch.clone() };
    let (mut server, mut client) = pair(&switch, &impostor);
    let id = client.connected();
    assert_eq!((client.next(), server.handle.poll()), (Event::Closed(id), None));

    // A controller poses as the switch.
    let impostor = TlsFiles { ca_certificate: switch.ca_certificate, ..controller.clone() };
    let (mut server, mut client) = pair(&impostor, &controller);
    std::thread::sleep(Duration::from_millis(500));
    assert_eq!((client.handle.poll(), server.handle.poll()), (None, None));
}

#[test]
fn ovs_ofctl_says_hello_over_tls() {
    let folder = tempfile::tempdir().unwrap();
    let [switch, controller] = make_pki(folder.path());
    let mut server = Caller::new(Limits::default(), "pssl:0", Some(&switch));
    let mut ofctl = Command::new("ovs-ofctl")
        .args(["--timeout=20", "-O", "OpenFlow13", "probe", &format!("ssl:{}", server.address())])
        .args(["-p".as_ref(), controller.private_key.as_path()])
        .args(["-c".as_ref(), controller.certificate.as_path()])
        .args(["-C".as_ref(), controller.ca_certificate.as_path()])
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    let id = server.connected();
    // Its hello comes back as it is, and its echo request as a reply.
    for (kind, answer) in [(0, 0), (2, 3)] {
        let Event::Message(_, mut message) = server.next() else { panic!("no message") };
        assert_eq!(std::mem::replace(&mut message[1], answer), kind);
        server.handle.send(id, message).unwrap();
    }
    assert!(ofctl.wait().unwrap().success());
}

#[test]
fn a_file_that_is_no_use_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let [good, other] = make_pki(folder.path());
    let refusal = |tls: Option<&TlsFiles>| {
        spawn(vec!["pssl:0".parse().unwrap()], tls, || ()).unwrap_err().to_string()
    };
    assert!(refusal(None).contains("pssl:0:127.0.0.1 needs a private key"));
    let edited = |edit: &dyn Fn(&mut TlsFiles)| {
        let mut files = good.clone();
        edit(&mut files);
        refusal(Some(&files))
    };
    for (error, expected) in [
        (edited(&|files| files.private_key.set_file_name("absent")), "absent as the private key"),
        (edited(&|files| files.certificate.set_file_name("log")), "log as the certificate"),
        (edited(&|files| files.ca_certificate = good.private_key.clone()), "no PEM certificate"),
        (edited(&|files| files.private_key = other.private_key.clone()), "is not the key of"),
    ] {
        assert!(error.contains(expected), "{error}");
    }
}

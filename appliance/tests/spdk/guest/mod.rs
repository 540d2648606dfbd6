//! The appliance in a QEMU guest, with hugepages, and with its NIC and its NVMe controller both on
//! `vfio-pci`. The guest's side is the script `init`.

use crate::contract;
use crate::support::*;
use bidcast_fastpath::dpdk::{Eal, EalConfig};
use bidcast_protocol::auth::ClusterSecret;
use bidcast_protocol::ids::KeyId;
use spdk_store::device::spdk::ControllerConfig;
use std::io::Write;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::{env, fs};

const SOURCES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/spdk/guest");
/// The appliance's controller, and two for the contract: each with its slot and sector size.
const CONTROLLERS: [(u8, u32); 3] = [(3, 512), (4, 512), (5, 4096)];

struct Guest<'a> {
    folder: &'a Path,
    qemu: Child,
}

impl<'a> Guest<'a> {
    fn boot(folder: &'a Path) -> Self {
        let kernel = env::var("BIDCAST_GUEST_KERNEL")
            .expect("BIDCAST_GUEST_KERNEL must name an unpacked kernel, as in scripts/test");
        let mut pack = Command::new(format!("{SOURCES}/pack"));
        output_of(pack.arg(folder).args([&kernel, APPLIANCE]).arg(env::current_exe().unwrap()));

        let mut line = String::from(
            "-nodefaults -display none -no-reboot -serial stdio -accel tcg -cpu Westmere -m 1536
             -machine q35,kernel-irqchip=split -device intel-iommu,intremap=on,caching-mode=on
             -netdev tap,id=net,ifname=guest0,script=no,downscript=no
             -device virtio-net-pci,netdev=net,addr=2,disable-legacy=on,iommu_platform=on,romfile=
             -global virtio-net-pci.host_mtu=9000
             -kernel vmlinuz -initrd initramfs",
        );
        for (disk, (slot, sector)) in CONTROLLERS.into_iter().enumerate() {
            fs::File::create(disk_path(folder, disk)).unwrap().set_len(DISK_BYTES).unwrap();
            line += &format!(
                " -drive file=disk{disk},id=disk{disk},if=none,format=raw,discard=unmap
                  -device nvme,drive=disk{disk},serial={disk},addr={slot},mdts=5"
            );
            line += &format!(",logical_block_size={sector},physical_block_size={sector}");
        }
        let console = fs::File::create(folder.join("console")).unwrap();
        let qemu = Command::new("qemu-system-x86_64")
            .args(line.split_whitespace())
            .args(["-append", "console=ttyS0 quiet panic=-1 intel_iommu=on"])
            .current_dir(folder)
            .stdin(Stdio::piped())
            .stdout(console)
            .spawn();
        Self { folder, qemu: qemu.expect("this test needs QEMU") }
    }

    fn console(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder.join("console")).unwrap()).into_owned()
    }

    /// Waits until the console has shown `words` so many times.
    fn expect(&mut self, words: &str, times: usize) {
        until(words, || {
            let has_ended = self.qemu.try_wait().unwrap().is_some();
            let is_shown = self.console().matches(words).count() >= times;
            assert!(is_shown || !has_ended, "the guest ended before it showed {words:?}");
            is_shown
        });
    }

    fn go_on(&mut self) {
        self.qemu.stdin.as_ref().unwrap().write_all(b"\n").unwrap();
    }
}

impl Drop for Guest<'_> {
    fn drop(&mut self) {
        let _ = self.qemu.kill().and_then(|()| self.qemu.wait());
        print!("{}", self.console());
    }
}

#[test]
fn an_appliance_on_vfio_stores_objects_from_outside() {
    isolated(|folder| {
        let secret = "ab".repeat(32);
        let key = secret.parse::<ClusterSecret>().unwrap().key(KeyId(1)).to_text();
        let client = format!("seeds = ['10.77.0.1']\nkey = '{key}'\ntimeout = '60s'\n");
        fs::write(folder.join("client.toml"), client).unwrap();
        fs::write(folder.join("secret"), secret).unwrap();
        shell(
            "ip tuntap add guest0 mode tap
             ip address add 10.77.0.254/24 dev guest0
             ip link set guest0 mtu 9000 txqueuelen 8192 up",
        );

        let mut guest = Guest::boot(folder);
        guest.expect("test result: ok. 1 passed", 1);
        guest.expect("serving", 1);
        output_of(ctrl(folder).args(["bucket", "create", "demo"]));
        put_objects(folder);
        check_objects(folder);

        guest.go_on();
        guest.expect("another running process owns IOMMU group", 1);
        guest.expect("serving", 2);
        check_objects(folder);
        guest.go_on();
        guest.expect("the appliance has stopped cleanly", 1);
    });
}

#[test]
#[ignore = "the test above runs it in its guest"]
fn pcie_controllers_keep_the_contract() {
    assert!(
        Path::new("/bidcast-guest").exists(),
        "this test overwrites disks: it is for the guest"
    );
    let address = |slot: u8| format!("0000:00:{slot:02x}.0");
    let nvme_addresses = CONTROLLERS[1..].iter().map(|&(slot, _)| address(slot)).collect();
    tracing_subscriber::fmt().with_ansi(false).init();
    Eal::init(&EalConfig { nvme_addresses, memory_mib: 32, ..EalConfig::default() }).unwrap();
    for &(slot, sector_bytes) in &CONTROLLERS[1..] {
        let transport = format!("trtype:PCIe traddr:{}", address(slot));
        let config = ControllerConfig::new(transport.parse().unwrap());
        contract::keeps_the_contract(&mut open(&config), sector_bytes);
        contract::vouches_only_for_what_a_reset_kept(&config);
        contract::answers_truthfully_across_a_reset(&mut open(&config));
    }
}

//! Checks that come before DPDK touches a PCI device, so that a failure names its cause and cure.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use rustix::fs::{Access, access};

use super::{DpdkError, linux};

const VFIO: &str = "vfio-pci";
/// Kernel drivers besides VFIO that leave a device to DPDK, or share it.
const OTHER_USABLE_DRIVERS: &[&str] = &["uio_pci_generic", "igb_uio", "mlx5_core", "mlx4_core"];
/// Drivers that VFIO allows for the other devices in an IOMMU group.
const HARMLESS_DRIVERS: &[&str] = &[VFIO, "pci-stub", "pcieport"];

/// What a device is expected to be.
#[derive(Clone, Copy)]
pub(super) struct Class {
    /// How its class code starts.
    code: &'static str,
    name: &'static str,
}

pub(super) const NIC: Class = Class { code: "0x02", name: "network device" };
pub(super) const NVME: Class = Class { code: "0x010802", name: "NVMe controller" };

pub(super) fn check_syntax(address: &str) -> Result<(), DpdkError> {
    let digit = |c| if matches!(c, '0'..='9' | 'a'..='f') { '0' } else { c };
    if address.chars().map(digit).eq("0000:00:00.0".chars()) {
        return Ok(());
    }
    Err(DpdkError::Config(format!(
        "{address:?} is not a PCI address; write it in full and in lower case, as in 0000:3b:00.0"
    )))
}

/// Checks the devices and the hugepages in the `sys` and `dev` folders under `root`.
pub(super) fn check_machine(
    root: &Path,
    devices: &[(&str, Class)],
    memory_mib: u32,
) -> Result<(), DpdkError> {
    let mut uses_vfio = false;
    for &(address, class) in devices {
        check_syntax(address)?;
        uses_vfio |= check_device(root, address, class)? == VFIO;
    }
    check_hugepages(root, memory_mib)?;
    if uses_vfio && !linux::can_lock((memory_mib as usize) << 20) {
        return Err(DpdkError::machine(
            format!("VFIO must lock {memory_mib} MiB, which is over this process's limit"),
            "raise it with `ulimit -l unlimited`, or LimitMEMLOCK=infinity under systemd",
        ));
    }
    Ok(())
}

/// Returns the device's driver.
fn check_device(root: &Path, address: &str, class: Class) -> Result<String, DpdkError> {
    let device = root.join("sys/bus/pci/devices").join(address);
    let code = fs::read_to_string(device.join("class")).unwrap_or_default();
    if !code.starts_with(class.code) {
        return Err(DpdkError::machine(
            format!("there is no {} at the PCI address {address}", class.name),
            "`lspci -D` lists those there are",
        ));
    }
    match link_name(&device.join("driver")) {
        Some(driver) if driver == VFIO => check_group(root, &device, address).map(|()| driver),
        Some(driver) if OTHER_USABLE_DRIVERS.contains(&driver.as_str()) => Ok(driver),
        driver => Err(DpdkError::machine(
            format!("{address} is bound to {}", driver.as_deref().unwrap_or("no driver")),
            format!(
                "if the machine can do without it, run `modprobe {VFIO}` and \
                 `dpdk-devbind.py --bind={VFIO} {address}`"
            ),
        )),
    }
}

fn check_group(root: &Path, device: &Path, address: &str) -> Result<(), DpdkError> {
    let Some(group) = link_name(&device.join("iommu_group")) else {
        return Err(DpdkError::machine(
            format!("{address} is in no IOMMU group"),
            "turn the IOMMU on in the firmware, and boot with intel_iommu=on on Intel machines",
        ));
    };
    for member in entries(&device.join("iommu_group/devices")) {
        let driver = link_name(&member.join("driver"));
        if let Some(driver) = driver.filter(|name| !HARMLESS_DRIVERS.contains(&name.as_str())) {
            let member = member.file_name().unwrap_or_default().display();
            return Err(DpdkError::machine(
                format!("{address} shares IOMMU group {group} with {member}, which {driver} holds"),
                format!("bind that device to {VFIO} too, or move one to another slot"),
            ));
        }
    }
    let usable = |name: &str| {
        access(root.join("dev/vfio").join(name), Access::READ_OK | Access::WRITE_OK).is_ok()
    };
    if !usable(&group) && !usable(&format!("noiommu-{group}")) {
        return Err(DpdkError::machine(
            format!("this user can't open /dev/vfio/{group}"),
            "give the user that file, or run as root",
        ));
    }
    // VFIO lets one process at a time open a group.
    let opened = fs::File::open(root.join("dev/vfio").join(&group));
    if opened.is_err_and(|error| error.kind() == ErrorKind::ResourceBusy) {
        return Err(DpdkError::machine(
            format!("{address} is in use: another running process owns IOMMU group {group}"),
            "stop that process first",
        ));
    }
    Ok(())
}

fn check_hugepages(root: &Path, needed_mib: u32) -> Result<(), DpdkError> {
    let free_kib = |folder: PathBuf| {
        let name = folder.file_name()?.to_str()?;
        let page_kib: u64 = name.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
        let pages = fs::read_to_string(folder.join("free_hugepages")).ok()?;
        Some(page_kib * pages.trim().parse::<u64>().ok()?)
    };
    let sizes = entries(&root.join("sys/kernel/mm/hugepages"));
    let free_mib = sizes.filter_map(free_kib).sum::<u64>() / 1024;
    if free_mib >= needed_mib.into() {
        return Ok(());
    }
    Err(DpdkError::machine(
        format!("PCI devices need {needed_mib} MiB of hugepages, and {free_mib} MiB are free"),
        format!("raise vm.nr_hugepages by {} with sysctl", needed_mib.div_ceil(2)),
    ))
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn link_name(link: &Path) -> Option<String> {
    Some(fs::read_link(link).ok()?.file_name()?.to_str()?.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_fault_is_named_until_all_are_cured() {
        let root = tempfile::tempdir().unwrap();
        let place = |path: &str| {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            let _ = fs::remove_file(&path);
            path
        };
        let write = |path: &str, text| fs::write(place(path), text).unwrap();
        let link = |path: &str, target| {
            std::os::unix::fs::symlink(root.path().join(target), place(path)).unwrap();
        };
        let check = || check_machine(root.path(), &[("0000:3b:00.0", NIC)], 2);
        let expect = |words| {
            let message = check().unwrap_err().to_string();
            assert!(message.contains(words), "{message}");
        };
        let nic = |file| format!("sys/bus/pci/devices/0000:3b:00.0/{file}");

        expect("no network device");
        write(&nic("class"), "0x010802\n");
        expect("no network device");
        write(&nic("class"), "0x020000\n");
        link(&nic("driver"), "ixgbe");
        expect("bound to ixgbe");
        link(&nic("driver"), VFIO);
        expect("no IOMMU group");
        link(&nic("iommu_group"), "groups/7");
        link("groups/7/devices/0000:3b:00.1/driver", "ixgbe");
        expect("shares IOMMU group 7 with 0000:3b:00.1");
        link("groups/7/devices/0000:3b:00.1/driver", VFIO);
        expect("/dev/vfio/7");
        write("dev/vfio/7", "");
        expect("vm.nr_hugepages");
        write("sys/kernel/mm/hugepages/hugepages-2048kB/free_hugepages", "1\n");
        check().unwrap();
    }
}

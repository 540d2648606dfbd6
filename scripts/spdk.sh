# shellcheck shell=bash
# The SPDK part of scripts/test, which sources this file after scripts/install.sh.

guest_packages=(qemu-system-x86 busybox-static cpio kmod util-linux)

has_spdk() {
    pkg-config --exists spdk_nvme
}

# Unpacks Debian's kernel into a folder, for the QEMU guest. Installing the package instead would
# change how this machine boots.
unpack_guest_kernel() {
    local folder=$1 package
    [[ ! -d $folder ]] || return 0
    update_package_lists
    package=$(apt-cache depends linux-image-amd64 | sed -n 's/^ *Depends: \(linux-image-.*\)/\1/p')
    [[ -n $package ]] || fail "can't find Debian's kernel, linux-image-amd64"
    rm -rf "$folder.new"
    mkdir -p "$folder.new"
    (
        cd "$folder.new" || exit
        apt-get download "$package" >&2
        dpkg-deb --fsys-tarfile ./*.deb |
            tar --extract --wildcards './boot/vmlinuz-*' '*/drivers/vfio/*' '*/irqbypass.ko*'
        rm ./*.deb
    )
    mv "$folder.new" "$folder"
}

# Sets the environment for building and running against SPDK and its DPDK. The build has a folder of
# its own, so that the usual binaries stay free of both.
enter_spdk() {
    local libraries program
    install_packages "${guest_packages[@]}"
    CARGO_TARGET_DIR=$(realpath -m "${CARGO_TARGET_DIR:-target}/spdk")
    BIDCAST_GUEST_KERNEL=${BIDCAST_GUEST_KERNEL:-$CARGO_TARGET_DIR/guest-kernel}
    unpack_guest_kernel "$BIDCAST_GUEST_KERNEL"
    LD_LIBRARY_PATH=$(pkg-config --variable=libdir libdpdk)${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}
    read -r libraries _ < <(pkg-config --libs-only-L spdk_nvme)
    [[ -z $libraries ]] || PATH=${libraries#-L}/../bin:$PATH
    export CARGO_TARGET_DIR BIDCAST_GUEST_KERNEL LD_LIBRARY_PATH
    program=$(command -v nvmf_tgt) || fail "the SPDK tests need SPDK's nvmf_tgt on PATH"
    echo "Using DPDK $(pkg-config --modversion libdpdk) and $program" >&2
}

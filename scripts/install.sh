# shellcheck shell=bash
# The install step of scripts/run, test and bench, which source this file from the repository's
# root. It installs only what is missing, from Debian's packages and, for the tests, from PyPI.

# Needed to build Bidcast and to run a dev cluster.
base_packages=(
    build-essential ca-certificates pkg-config libclang-dev libdpdk-dev
    ethtool iproute2 iputils-ping nftables
)
# DPDK loads these at run time. A package's name ends in DPDK's ABI number.
dpdk_drivers=(net-tap net-af-packet net-memif net-null mempool-ring)
# Debian 12's plain rustc is too old; these follow upstream.
rust_packages=(rustc-web cargo-web rustfmt-web rust-web-clippy)
rust_version=$(sed -n 's/^rust-version = "\(.*\)"$/\1/p' Cargo.toml)
package_lists_updated=no

fail() {
    echo "error: $*" >&2
    exit 1
}

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

is_installed() {
    # pkg-config is a transitional package, which pkgconf replaces.
    if [[ $1 == pkg-config ]]; then
        command -v pkg-config >/dev/null
    else
        [[ $(dpkg-query --show --showformat '${db:Status-Status}\n' "$1" 2>/dev/null) == installed* ]]
    fi
}

update_package_lists() {
    if [[ $package_lists_updated == no ]]; then
        as_root apt-get update >&2 || echo "warning: some package lists are out of date" >&2
        package_lists_updated=yes
    fi
}

apt_install() {
    ((EUID == 0)) || command -v sudo >/dev/null ||
        fail "installing needs root or sudo. As root, run: apt-get install $*"
    echo "Installing $*" >&2
    update_package_lists
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        -o DPkg::Lock::Timeout=120 "$@" >&2
}

install_packages() {
    local package missing=()
    for package; do
        is_installed "$package" || missing+=("$package")
    done
    ((${#missing[@]} == 0)) || apt_install "${missing[@]}"
}

install_dpdk_drivers() {
    local depends driver packages=()
    depends=$(dpkg-query --show --showformat '${Depends}' libdpdk-dev)
    [[ $depends =~ librte-eal([0-9]+) ]] || fail "can't tell which DPDK libdpdk-dev is for"
    for driver in "${dpdk_drivers[@]}"; do
        packages+=("librte-$driver${BASH_REMATCH[1]}")
    done
    install_packages "${packages[@]}"
}

# Installs what is missing of servers that the scripts run for themselves, and neither starts nor
# enables the machine's own. Its arguments are the services, `--`, and the packages.
install_servers() (
    local services=() package service missing=()
    while [[ $1 != -- ]]; do
        services+=("$1")
        shift
    done
    for package in "${@:2}"; do
        is_installed "$package" || missing+=("$package")
    done
    ((${#missing[@]} > 0)) || return 0
    ((EUID == 0)) || command -v sudo >/dev/null || apt_install "${missing[@]}"
    # Debian's packages ask this program before they start a service. An existing one has the say.
    local policy=/usr/sbin/policy-rc.d
    if [[ ! -e $policy ]]; then
        trap 'as_root rm -f /usr/sbin/policy-rc.d' EXIT
        printf '#!/bin/sh\nexit 101\n' | as_root install -m 755 /dev/stdin "$policy"
    fi
    apt_install "${missing[@]}"
    for service in "${services[@]}"; do
        if [[ -e /etc/init.d/$service ]]; then as_root update-rc.d "$service" disable >&2; fi
        if command -v systemctl >/dev/null; then as_root systemctl disable "$service.service" >&2; fi
    done
)

# Puts os-ken and the Python checkers in the virtual environment that is named.
install_python_tools() {
    local wanted=scripts/switch/requirements.txt
    cmp --silent "$wanted" "$1/requirements.txt" && return
    /usr/bin/python3 -m venv "$1"
    "$1/bin/pip" install --quiet --requirement "$wanted" >&2
    cp "$wanted" "$1/requirements.txt"
}

# Whether PATH has a new enough Rust, and the cargo subcommands given as arguments.
has_rust() {
    local found subcommand
    found=$(rustc --version 2>/dev/null | cut -d ' ' -f 2) || return 1
    dpkg --compare-versions "$found" ge "$rust_version" || return 1
    cargo --version &>/dev/null || return 1
    for subcommand; do
        cargo "$subcommand" --version &>/dev/null || return 1
    done
}

# Puts on PATH a Rust that passes has_rust. A toolchain that rustup manages is never upgraded:
# if it is too old, Debian's is used instead.
install_rust() {
    has_rust "$@" && return
    local path=$PATH
    PATH=${CARGO_HOME:-${HOME:-}/.cargo}/bin:$path
    has_rust "$@" && return
    if has_rust && command -v rustup >/dev/null; then
        rustup component add rustfmt clippy >&2 && has_rust "$@" && return
    fi
    PATH=/usr/bin:$path
    has_rust "$@" && return
    # An installed rustc-web may be an older one, which this upgrades.
    apt_install "${rust_packages[@]}"
    hash -r
    has_rust "$@" || fail "Bidcast needs Rust $rust_version or later, with rustfmt and clippy"
}

# Installs all that the named job needs: `run`, `test` or `bench`.
install_for() {
    command -v dpkg-query >/dev/null ||
        fail "this script needs Debian. Elsewhere, install the equivalents of" \
            "${base_packages[*]} and Rust $rust_version, and use cargo"
    local packages=("${base_packages[@]}") subcommands=()
    if [[ $1 == test ]]; then
        packages+=(dpdk-dev jq openssl python3-venv shellcheck socat tshark)
        subcommands=(fmt clippy)
    fi
    install_packages "${packages[@]}"
    install_dpdk_drivers
    install_servers openvswitch-switch ovs-record-hostname -- openvswitch-switch
    if [[ $1 == bench ]]; then
        install_packages fio librados-dev python3-matplotlib wrk
        install_servers -- ceph-common ceph-mon ceph-osd
        install_servers redis-server -- redis-server
        install_servers etcd -- etcd-server
    fi
    install_rust "${subcommands[@]}"
}

# shellcheck shell=bash
# What the switch's checks share. They source this file, and then call `isolate "$@"`.

root=$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/../..
target=${CARGO_TARGET_DIR:-$root/target}
appliance=${APPLIANCE:-$target/debug/appliance}
export venv=${VENV:-$target/venv}
PATH=$PATH:/usr/sbin:/sbin
export PYTHONDONTWRITEBYTECODE=1

fail() {
    echo "error: $*" >&2
    exit 1
}

# Runs the script again in namespaces of its own, with no route out. Every process that it starts
# ends with it. From then on, `work` is a folder for its files.
isolate() {
    if [[ -z ${SWITCH_ISOLATED:-} ]]; then
        local as_root=()
        ((EUID == 0)) || as_root=(--map-root-user)
        SWITCH_ISOLATED=1 exec unshare "${as_root[@]}" --net --pid --fork --kill-child --mount-proc "$0" "$@"
    fi
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    mount -t tmpfs none /run
    export OVS_RUNDIR=$work OVS_DBDIR=$work OVS_LOGDIR=$work
    ip link set lo up
    # The kernel's own frames would disturb the counters.
    echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6
}

# Tries a command until it succeeds, for at most a minute.
await() {
    local deadline=$((SECONDS + 60))
    until "$@" &>/dev/null; do
        ((SECONDS < deadline)) || fail "this never succeeded: $*"
        sleep 0.1
    done
}

# Starts an appliance on the configuration on standard input, and sets `appliance_pid`.
start_appliance() {
    [[ -x $appliance ]] || fail "$appliance is not built"
    cat >"$work/appliance.toml"
    : >"$work/appliance.log"
    "$appliance" --config "$work/appliance.toml" 2>>"$work/appliance.log" &
    appliance_pid=$!
    await grep -qE 'serving$|ERROR|^error' "$work/appliance.log"
    grep -q 'serving$' "$work/appliance.log" || fail "$(cat "$work/appliance.log")"
}

stop_appliance() {
    kill "$appliance_pid"
    wait "$appliance_pid" || fail "the appliance failed: $(cat "$work/appliance.log")"
}

# Starts Open vSwitch's database. Arguments are settings for its Open_vSwitch table.
start_ovsdb() {
    ovsdb-tool create "$work/conf.db"
    ovsdb-server "$work/conf.db" --remote="punix:$work/db.sock" --detach --pidfile -vconsole:off -vsyslog:off
    ovs-vsctl --no-wait init
    (($# == 0)) || ovs-vsctl --no-wait set Open_vSwitch . "$@"
}

# Adds a bridge on Open vSwitch's userspace datapath, named for its datapath id.
add_ovs_bridge() {
    ovs-vsctl add-br "s$1" -- set bridge "s$1" datapath_type=netdev fail_mode=secure protocols=OpenFlow13 \
        other-config:datapath-id="000000000000000$1" other-config:disable-in-band=true
}

//! Finds DPDK with pkg-config, compiles the shim and generates the bindings.

use std::error::Error;
use std::path::Path;
use std::{env, process};

/// The libraries that are called directly. The EAL loads the drivers itself, as plug-ins.
/// `rte_log` was part of `rte_eal` until 23.11.
const LIBRARIES: &[&str] = &["rte_ethdev", "rte_mbuf", "rte_mempool", "rte_eal", "rte_log"];

/// What is bound straight from DPDK: exported, and the same in every supported version.
const FUNCTIONS: &[&str] = &[
    "rte_eal_(init|hotplug_add|hotplug_remove)",
    "rte_thread_(register|unregister)",
    "rte_pktmbuf_pool_create",
    "rte_mempool_in_use_count",
    "rte_eth_dev_(get_port_by_name|socket_id|start|stop|close|default_mac_addr_set)",
    "rte_eth_(allmulticast_enable|promiscuous_enable|macaddr_get)",
    "rte_(strerror|version)",
];

fn main() {
    if let Err(error) = build() {
        eprintln!("error: {error}");
        process::exit(1);
    }
}

fn build() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=src/shim.c");
    println!("cargo::rerun-if-changed=src/shim.h");
    let dpdk = pkg_config::Config::new()
        .atleast_version("22.11")
        .cargo_metadata(false)
        .env_metadata(true)
        .print_system_libs(false)
        .probe("libdpdk")
        .map_err(|error| {
            format!(
                "DPDK 22.11 or later was not found. On Debian, install the packages libdpdk-dev \
                 and pkg-config. For another DPDK, set PKG_CONFIG_PATH to the folder that holds \
                 its libdpdk.pc.\n{error}"
            )
        })?;

    // DPDK's own -march may be `native`, so it is left out. Its x86 headers need SSE4.2, and use
    // RTM only after a check at run time.
    let mut flags = vec!["-D_GNU_SOURCE".to_owned()];
    flags.extend(dpdk.include_paths.iter().map(|path| format!("-isystem{}", path.display())));
    if env::var("CARGO_CFG_TARGET_ARCH")? == "x86_64" {
        flags.extend(["-msse4.2".to_owned(), "-mrtm".to_owned()]);
    }

    cc::Build::new().file("src/shim.c").flags(&flags).opt_level(2).try_compile("dpdk_shim")?;
    for path in &dpdk.link_paths {
        println!("cargo::rustc-link-search=native={}", path.display());
    }
    for library in dpdk.libs.iter().filter(|library| LIBRARIES.contains(&library.as_str())) {
        println!("cargo::rustc-link-lib=dylib={library}");
    }

    bindgen::builder()
        .header("src/shim.h")
        .clang_args(&flags)
        .allowlist_function(FUNCTIONS.join("|"))
        .allowlist_item("(shim|SHIM)_.*")
        .allowlist_type("rte_ether_addr")
        .allowlist_var("RTE_PKTMBUF_HEADROOM|RTE_LOG_WARNING")
        .allowlist_recursively(false)
        .derive_default(true)
        .generate_comments(false)
        .generate()?
        .write_to_file(Path::new(&env::var("OUT_DIR")?).join("bindings.rs"))?;
    Ok(())
}

//! Finds SPDK with pkg-config, compiles the shim and generates the bindings.

fn main() {
    println!("cargo::rerun-if-changed=src/shim.c");
    println!("cargo::rerun-if-changed=src/shim.h");
    #[cfg(feature = "installed")]
    if let Err(error) = installed::build() {
        eprintln!("error: {error}");
        std::process::exit(1);
    }
}

#[cfg(feature = "installed")]
mod installed {
    use pkg_config::Library;
    use std::collections::BTreeSet;
    use std::env;
    use std::error::Error;
    use std::path::Path;

    const PACKAGES: &[&str] = &["spdk_nvme", "spdk_sock_posix", "spdk_env_dpdk", "spdk_syslibs"];

    /// What is bound straight from SPDK: functions that take no structure with bit fields.
    const FUNCTIONS: &[&str] = &[
        "spdk_(zmalloc|free)",
        "spdk_nvme_ctrlr_(disconnect|fail|free_io_qpair|process_admin_completions)",
        "spdk_nvme_ctrlr_reconnect_(async|poll_async)",
        "spdk_nvme_detach_(async|poll_async)",
        "spdk_nvme_ns_cmd_(read|write|flush)",
        "spdk_nvme_qpair_process_completions",
    ];

    pub fn build() -> Result<(), Box<dyn Error>> {
        let packages = PACKAGES.iter().copied().map(find).collect::<Result<Vec<_>, _>>()?;
        let dpdk = find("libdpdk")?;
        check_one_dpdk(&dpdk)?;

        let mut flags = vec!["-D_GNU_SOURCE".to_owned()];
        let includes = packages.iter().chain([&dpdk]).flat_map(|it| &it.include_paths);
        flags.extend(includes.map(|path| format!("-isystem{}", path.display())));
        cc::Build::new().file("src/shim.c").flags(&flags).opt_level(2).try_compile("spdk_shim")?;

        for path in packages.iter().chain([&dpdk]).flat_map(|it| &it.link_paths) {
            println!("cargo::rustc-link-search=native={}", path.display());
        }
        // Transports register themselves in constructors, which only a whole archive keeps. DPDK
        // stays shared, so that the ports and SPDK use the same copy.
        for library in BTreeSet::from_iter(packages.iter().flat_map(|it| &it.libs)) {
            let is_spdk = library.starts_with("spdk_");
            let kind = if is_spdk { "static:+whole-archive,-bundle" } else { "dylib" };
            println!("cargo::rustc-link-lib={kind}={library}");
        }

        bindgen::builder()
            .header("src/shim.h")
            .clang_args(&flags)
            .allowlist_function(FUNCTIONS.join("|"))
            .allowlist_item("(shim|SHIM)_.*")
            .allowlist_type("spdk_nvme_cmd_cb")
            .allowlist_var("SPDK_MALLOC_DMA|SPDK_NVME_IO_FLAGS_FORCE_UNIT_ACCESS")
            .allowlist_recursively(false)
            .derive_default(true)
            .generate_comments(false)
            .generate()?
            .write_to_file(Path::new(&env::var("OUT_DIR")?).join("bindings.rs"))?;
        Ok(())
    }

    fn find(package: &str) -> Result<Library, String> {
        let mut config = pkg_config::Config::new();
        config.cargo_metadata(false).env_metadata(true).print_system_libs(false);
        config.statik(package.starts_with("spdk_")).probe(package).map_err(|error| {
            format!(
                "the feature `spdk` needs SPDK 26.05 and the DPDK that it was built with, and \
                 pkg-config does not find {package}. Set PKG_CONFIG_PATH to the folders that hold \
                 spdk_nvme.pc and libdpdk.pc (see docs/spdk.md), or build without the feature.\n\
                 {error}"
            )
        })
    }

    /// An SPDK that names its DPDK's folder must name the one that the ports will link.
    fn check_one_dpdk(ours: &Library) -> Result<(), String> {
        let folders = |library: &Library| -> Vec<_> {
            library.link_paths.iter().filter_map(|path| path.canonicalize().ok()).collect()
        };
        match folders(&find("spdk_dpdklibs")?).first() {
            Some(theirs) if !folders(ours).contains(theirs) => Err(format!(
                "SPDK was built with the DPDK in {}, but pkg-config finds another, version {}. \
                 Put the folder with the first one's libdpdk.pc in PKG_CONFIG_PATH.",
                theirs.display(),
                ours.version,
            )),
            _ => Ok(()),
        }
    }
}

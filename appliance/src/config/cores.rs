//! The keys `cores` and `cpu`.

use anyhow::{Context, Result, ensure};
use rustix::thread::CpuSet;
use toml::Value;

/// The number of cores, and the CPU of each if they are pinned.
pub(super) fn check(cores: Option<u8>, cpu: Option<Value>, lanes: u8) -> Result<(u8, Vec<usize>)> {
    let listed = match cpu {
        Some(Value::Array(list)) => list,
        one => one.into_iter().collect(),
    };
    let mut cpus = Vec::new();
    for value in listed {
        let cpu = value.as_integer().and_then(|it| usize::try_from(it).ok());
        let cpu = cpu.filter(|&it| it < CpuSet::MAX_CPU);
        let cpu = cpu.with_context(|| format!("cpu: {value} is not the number of a CPU"))?;
        ensure!(!cpus.contains(&cpu), "cpu: {cpu} is listed twice");
        cpus.push(cpu);
    }
    let cores = cores.unwrap_or(u8::try_from(cpus.len().max(1)).unwrap_or(u8::MAX));
    ensure!(cores >= 1, "cores must be at least 1");
    ensure!(
        cpus.is_empty() || cpus.len() == usize::from(cores),
        "cpu must list one CPU for each of the {cores} cores"
    );
    ensure!(
        cores <= lanes,
        "{cores} cores need as many lanes, and the cluster has {lanes}: raise `lanes` in [cluster], \
         on every node"
    );
    Ok((cores, cpus))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(cores: Option<u8>, cpu: &str) -> Result<(u8, Vec<usize>), String> {
        check(cores, cpu.parse().ok(), 4).map_err(|error| error.to_string())
    }

    #[test]
    fn the_cpus_give_the_cores_and_mistakes_are_named() {
        assert_eq!(of(None, ""), Ok((1, vec![])));
        assert_eq!(of(Some(4), ""), Ok((4, vec![])));
        assert_eq!(of(None, "3"), Ok((1, vec![3])));
        assert_eq!(of(None, "[3, 1]"), Ok((2, vec![3, 1])));
        for (cores, cpu, words) in [
            (Some(0), "", "at least 1"),
            (Some(5), "", "raise `lanes`"),
            (Some(2), "3", "each of the 2 cores"),
            (None, "[1, 1]", "listed twice"),
            (None, "[-1]", "not the number of a CPU"),
            (None, "99999", "not the number of a CPU"),
        ] {
            assert!(of(cores, cpu).unwrap_err().contains(words), "{cpu}");
        }
    }
}

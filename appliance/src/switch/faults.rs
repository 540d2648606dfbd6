//! The file of faults that a lone switch makes on purpose. It is read at the start and on SIGHUP.

use anyhow::{Context, Result, ensure};
use bidcast_fastpath::switch::Faults;
use serde::Deserialize;
use signal_hook::consts::SIGHUP;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    isolated: Vec<String>,
    cuts: Vec<(String, String)>,
    loss_percent: f64,
}

pub struct FaultFile {
    path: PathBuf,
    /// The ports' names, in their order.
    names: Vec<String>,
    has_changed: Arc<AtomicBool>,
}

impl FaultFile {
    pub fn watch(path: PathBuf, names: Vec<String>) -> Result<Self> {
        let has_changed = Arc::new(AtomicBool::new(true));
        signal_hook::flag::register(SIGHUP, has_changed.clone()).context("can't catch SIGHUP")?;
        Ok(Self { path, names, has_changed })
    }

    /// The faults, if they may have changed. A bad file is logged, and changes nothing.
    pub fn poll(&self) -> Option<Faults> {
        if !self.has_changed.load(Ordering::Relaxed) {
            return None;
        }
        self.has_changed.store(false, Ordering::SeqCst);
        let faults = match std::fs::read_to_string(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Faults::default()),
            read => read.map_err(Into::into).and_then(|text| parse(&text, &self.names)),
        };
        faults.inspect_err(|error| tracing::error!("{}: {error:#}", self.path.display())).ok()
    }
}

fn parse(text: &str, names: &[String]) -> Result<Faults> {
    let File { isolated, cuts, loss_percent } = toml::from_str(text)?;
    ensure!((0.0..=100.0).contains(&loss_percent), "loss_percent must be from 0 to 100");
    let number = |name: &String| {
        let found = (1..).zip(names).find_map(|(number, it)| (it == name).then_some(number));
        found.with_context(|| format!("no port is named {name:?}"))
    };
    let cut = |(from, to): &(String, String)| Ok((number(from)?, number(to)?));
    Ok(Faults {
        isolated: isolated.iter().map(number).collect::<Result<_>>()?,
        cuts: cuts.iter().map(cut).collect::<Result<_>>()?,
        loss: loss_percent / 100.0,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ports_go_by_name_and_mistakes_are_named() {
        let parse = |text| parse(text, &["a", "b"].map(String::from)).map_err(|it| it.to_string());
        let faults = parse("isolated = ['b']\ncuts = [['b', 'a']]\nloss_percent = 50");
        assert_eq!(faults, Ok(Faults { isolated: vec![2], cuts: vec![(2, 1)], loss: 0.5 }));
        assert_eq!(parse("isolated = ['c']"), Err("no port is named \"c\"".into()));
        assert!(parse("loss_percent = nan").unwrap_err().contains("from 0 to 100"));
        assert!(parse("loss = 1").unwrap_err().contains("unknown field"));
    }
}

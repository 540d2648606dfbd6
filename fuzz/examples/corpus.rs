//! Writes the seeds into `fuzz/corpus/`, and counts the inputs there that reach each landmark.

use bidcast_fuzz::TARGETS;
use std::collections::BTreeMap;
use std::path::Path;
use std::{env, fs, io};

/// With the name of a target, it counts for that one. Otherwise it only writes.
fn main() -> io::Result<()> {
    for target in TARGETS {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target.name);
        fs::create_dir_all(&folder)?;
        for (number, seed) in (target.seeds)().iter().enumerate() {
            fs::write(folder.join(format!("seed-{number}")), seed)?;
        }
        if env::args().any(|it| it == target.name) {
            let mut counts = BTreeMap::<_, u32>::new();
            for file in fs::read_dir(&folder)? {
                let reach = target.run(&fs::read(file?.path())?);
                reach.into_iter().for_each(|it| *counts.entry(it).or_default() += 1);
            }
            counts.iter().for_each(|(landmark, count)| println!("{count:6}  {landmark}"));
        }
    }
    Ok(())
}

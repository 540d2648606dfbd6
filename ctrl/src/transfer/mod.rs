//! `ctrl put` and `ctrl get`.

mod draft;
mod get;
mod put;

pub use get::Get;
pub use put::Put;

use crate::Global;
use crate::workers::{Tally, lock};
use bidcast_protocol::units::format_size;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use serde_json::json;
use std::sync::{Mutex, MutexGuard};

/// A transfer that is known to be shorter than this shows no progress bar.
const SHORT_BYTES: u64 = 8 << 20;
/// The objects of a folder that are larger than this take turns, which bounds the memory used.
const LARGE_BYTES: u64 = 4 << 20;

/// A bar on standard error, if that is a terminal. It goes away when it is dropped.
fn progress_bar(total_bytes: Option<u64>) -> ProgressBar {
    let template = match total_bytes {
        Some(..SHORT_BYTES) => return ProgressBar::hidden(),
        Some(_) => "{wide_bar} {bytes}/{total_bytes}  {bytes_per_sec}  {eta} left",
        None => "{spinner} {bytes}  {bytes_per_sec}",
    };
    ProgressBar::with_draw_target(total_bytes, ProgressDrawTarget::stderr())
        .with_style(ProgressStyle::with_template(template).expect("the template is well formed"))
        .with_finish(ProgressFinish::AndClear)
}

/// Waits for this object's turn, if it is a large one.
fn take_turn(bytes: u64) -> Option<MutexGuard<'static, ()>> {
    static LARGE: Mutex<()> = Mutex::new(());
    (bytes > LARGE_BYTES).then(|| lock(&LARGE))
}

fn print_tally(global: &Global, verb: &str, tally: &Tally) -> anyhow::Result<()> {
    let Tally { objects, bytes, .. } = *tally;
    let text = format!("{verb} {objects} objects, {}", format_size(bytes));
    global.print(&json!({"objects": objects, "bytes": bytes}), &text)
}

//! What commands print.

use crate::Global;
use bidcast_client::{NodeId, ObjectInfo};
use serde_json::{Value, json};
use std::io::{self, Write};

impl Global {
    /// Prints a command's result: `value` for a program, or `text` for a person.
    pub fn print(&self, value: &Value, text: &str) -> anyhow::Result<()> {
        match self.json {
            true => writeln!(io::stdout(), "{value}")?,
            false if text.is_empty() => {}
            false => writeln!(io::stdout(), "{}", text.trim_end())?,
        }
        Ok(())
    }
}

/// `text` with every character escaped that could steer a terminal, start a line or turn the
/// direction of the text.
pub fn printable(text: &str) -> String {
    let is_steering = |c: char| {
        c.is_control()
            || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if is_steering(c) { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    shown
}

/// Milliseconds since 1970, in UTC to the second.
pub fn time(ms: u64) -> String {
    let time = jiff::Timestamp::from_second(i64::try_from(ms / 1000).unwrap_or(i64::MAX));
    time.unwrap_or(jiff::Timestamp::MAX).to_string()
}

pub fn object_json(info: &ObjectInfo) -> Value {
    json!({"key": info.key, "size": info.size, "version": info.version, "modified": time(info.modified_ms)})
}

pub fn node_list(nodes: &[NodeId]) -> String {
    let names: Vec<_> = nodes.iter().map(NodeId::to_string).collect();
    match names.len() {
        0 => "no node".into(),
        1 => format!("node {}", names[0]),
        _ => format!("nodes {}", names.join(", ")),
    }
}

/// Lines whose cells are padded to the widest of their column.
pub fn table(rows: &[Vec<String>]) -> String {
    let width = |column| {
        rows.iter().filter_map(|row| row.get(column)).map(|it: &String| it.chars().count()).max()
    };
    let line = |row: &Vec<String>| {
        let cells =
            row.iter().enumerate().map(|(at, it)| format!("{it:0$}  ", width(at).unwrap_or(0)));
        cells.collect::<String>().trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text() {
        assert_eq!(
            printable("é \"a\"\n\u{1b}[2J\u{9b}\u{202e}"),
            r#"é "a"\n\u{1b}[2J\u{9b}\u{202e}"#
        );
    }

    #[test]
    fn any_time_can_be_shown() {
        assert_eq!(time(86_400_999), "1970-01-02T00:00:00Z");
        assert!(time(u64::MAX).starts_with("9999-"));
    }
}

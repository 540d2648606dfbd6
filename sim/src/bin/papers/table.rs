//! Figures in rows, for people and for scripts.

use serde_json::{Map, Value};

pub struct Table {
    /// Its key in the JSON.
    pub name: &'static str,
    pub title: String,
    /// The keys of each row in the JSON, with spaces between them.
    pub columns: &'static str,
    pub rows: Vec<Vec<Value>>,
}

impl Table {
    pub fn print(&self) {
        let text = |cell: &Value| match cell {
            Value::Null => "-".into(),
            Value::String(text) => text.clone(),
            number => number.to_string(),
        };
        let head = self.columns.split(' ').map(str::to_uppercase).collect();
        let rows = self.rows.iter().map(|row| row.iter().map(text).collect());
        let lines: Vec<Vec<String>> = [head].into_iter().chain(rows).collect();
        let width = |column: usize| lines.iter().map(|it| it[column].len()).max().unwrap_or(0);
        println!("Simulated: {}", self.title);
        for line in &lines {
            let cells = line.iter().enumerate().map(|(at, it)| format!("{it:>0$}", width(at)));
            println!("{}", cells.collect::<Vec<_>>().join("  "));
        }
        println!();
    }

    pub fn into_json(self) -> (String, Value) {
        let object =
            |row| self.columns.split(' ').map(String::from).zip(row).collect::<Map<_, _>>();
        (self.name.into(), self.rows.into_iter().map(object).collect())
    }
}

/// `number`, rounded to `places` after the point.
pub fn rounded(number: f64, places: usize) -> Value {
    format!("{number:.places$}").parse().unwrap_or_default()
}

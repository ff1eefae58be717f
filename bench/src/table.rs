//! Markdown tables, padded so that they also read well in a terminal.

use std::fmt;

pub struct Table {
    /// The headings first.
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(headings: &[&str]) -> Self {
        Self { rows: vec![headings.iter().map(ToString::to_string).collect()] }
    }

    pub fn row(&mut self, label: &str, cells: impl IntoIterator<Item = String>) {
        let row: Vec<String> = [label.to_owned()].into_iter().chain(cells).collect();
        assert_eq!(row.len(), self.rows[0].len(), "a row has a cell for each heading");
        self.rows.push(row);
    }
}

impl fmt::Display for Table {
    /// Labels stand to the left, and figures to the right.
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let width = |column: usize| self.rows.iter().map(|row| row[column].chars().count()).fold(3, usize::max);
        let label_width = width(0);
        for (index, row) in self.rows.iter().enumerate() {
            write!(f, "| {:label_width$} |", row[0])?;
            (1..row.len()).try_for_each(|column| write!(f, " {:>1$} |", row[column], width(column)))?;
            if index == 0 {
                write!(f, "\n| {:-<label_width$} |", "")?;
                (1..row.len()).try_for_each(|column| write!(f, " {:->1$} |", ":", width(column)))?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}

/// A whole number with its thousands marked.
pub fn count(value: f64) -> String {
    let mut text = format!("{value:.0}");
    let sign = usize::from(text.starts_with('-'));
    for position in (sign + 1..text.len().saturating_sub(2)).rev().step_by(3) {
        text.insert(position, ',');
    }
    text
}

/// A measurement to about three digits.
pub fn figure(value: f64) -> String {
    match value.abs() {
        ..10.0 => format!("{value:.2}"),
        10.0..100.0 => format!("{value:.1}"),
        _ => count(value),
    }
}

pub fn percent(share: f64) -> String {
    format!("{}%", figure(share * 100.0))
}

/// How much larger `new` is than `old`, with its sign.
pub fn change(old: f64, new: f64) -> String {
    format!("{:+.1}%", (new / old - 1.0) * 100.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_rounded_and_grouped() {
        let values = [0.126, 12.34, 999.6, 1234567.0, -123456.0];
        assert_eq!(values.map(figure), ["0.13", "12.3", "1,000", "1,234,567", "-123,456"]);
        assert_eq!([count(0.0), percent(0.015), change(200.0, 197.0)], ["0", "1.50%", "-1.5%"]);
    }

    #[test]
    fn a_table_is_aligned_markdown() {
        let mut table = Table::new(&["Name", "Rows"]);
        table.row("a", [count(12345.0)]);
        assert_eq!(table.to_string(), "| Name |   Rows |\n| ---- | -----: |\n| a    | 12,345 |\n");
    }
}

//! A distribution as lines of text.

use super::{Bucket, Distribution, ratio};

/// With the space that psql puts on either side, a line fits in 80 columns.
const WIDTH: usize = 78;
const LABEL: usize = 36;
const MOST_COMMON: usize = 15;
const BARS: f64 = 20.0;
/// Marks are kept apart from their neighbours until there are this many bars.
const MOST_BARS: usize = 50;

struct Bar {
    label: String,
    rows: f64,
    fresh: bool,
}

/// The totals, the common values, then the other rows by range. A `*` marks what a partial refresh supplied.
pub fn draw<V>(distribution: &Distribution<V>, print: impl Fn(&V) -> String) -> Vec<String> {
    let (rows, nulls, distinct) = (distribution.rows(), distribution.nulls(), distribution.distinct());
    let mut lines = vec![format!("{rows:.0} rows, {nulls:.0} NULL, {distinct:.0} distinct values")];
    let (common, ranges) = (common_bars(distribution.buckets(), &print), range_bars(distribution.buckets(), &print));
    for (title, bars) in [("Common values", &common), ("Other values, by range", &ranges)] {
        if !bars.is_empty() {
            lines.extend([String::new(), title.into()]);
            lines.extend(render(bars));
        }
    }
    if distribution.unplaced.rows >= 0.5 {
        lines.extend([
            String::new(),
            format!("{:.0} rows have other values, of no known range", distribution.unplaced.rows),
        ]);
    }
    if common.iter().chain(&ranges).any(|bar| bar.fresh) {
        lines.extend([String::new(), "* from a partial refresh".into()]);
    }
    lines
}

fn common_bars<V>(buckets: &[Bucket<V>], print: impl Fn(&V) -> String) -> Vec<Bar> {
    let mut common: Vec<_> = buckets.iter().filter(|bucket| bucket.common).collect();
    common.sort_by(|a, b| b.equal.total_cmp(&a.equal));
    let (mut bars, mut rest) = (Vec::new(), Vec::new());
    for bucket in common {
        // A refreshed value is what the reader looks for, so it is shown from further down the list.
        if bars.len() < MOST_COMMON * (1 + usize::from(bucket.fresh)) {
            bars.push(Bar { label: print(&bucket.upper), rows: bucket.equal, fresh: bucket.fresh });
        } else {
            rest.push(bucket);
        }
    }
    if !rest.is_empty() {
        let rows = rest.iter().map(|bucket| bucket.equal).sum::<f64>() / rest.len() as f64;
        let fresh = rest.iter().any(|bucket| bucket.fresh);
        bars.push(Bar { label: format!("({} more, on average)", rest.len()), rows, fresh });
    }
    bars
}

fn range_bars<V>(buckets: &[Bucket<V>], print: impl Fn(&V) -> String) -> Vec<Bar> {
    let rows_of = |bucket: &Bucket<V>| if bucket.common { bucket.below } else { bucket.rows() };
    let depth = buckets.iter().map(rows_of).sum::<f64>() / BARS;
    let mut bars: Vec<Bar> = Vec::new();
    let mut open: Option<(usize, f64, bool)> = None;
    let mut filled = (0..buckets.len()).filter(|at| rows_of(&buckets[*at]) > 0.0).peekable();
    while let Some(at) = filled.next() {
        let bucket = &buckets[at];
        let (from, rows, fresh) = open.take().unwrap_or((at, 0.0, false));
        let (rows, fresh) = (rows + rows_of(bucket), fresh || bucket.fresh);
        let goes_on = filled
            .peek()
            .is_some_and(|next| rows < depth * 0.999 && (buckets[*next].fresh == fresh || bars.len() >= MOST_BARS));
        if goes_on {
            open = Some((from, rows, fresh));
            continue;
        }
        // A bar that does not start where the one before it ended says where it does.
        if from < at && buckets[from].below == 0.0 {
            bars.push(Bar { label: format!("from {}", print(&buckets[from].upper)), rows: f64::NAN, fresh });
        }
        bars.push(Bar { label: format!("  to {}", print(&bucket.upper)), rows, fresh });
    }
    bars
}

fn render(bars: &[Bar]) -> Vec<String> {
    let labels: Vec<(String, usize)> = bars.iter().map(|bar| fit(&bar.label)).collect();
    let label_width = labels.iter().map(|(_, width)| *width).max().unwrap_or(0);
    let most = bars.iter().map(|bar| bar.rows).fold(0.0, f64::max);
    let count_width = format!("{most:.0}").len();
    let room = WIDTH.saturating_sub(label_width + count_width + 5);
    let line = |(bar, (label, width)): (&Bar, (String, usize))| {
        let (mark, padding) = (if bar.fresh { '*' } else { ' ' }, " ".repeat(label_width - width));
        if bar.rows.is_nan() {
            return format!("{mark} {label}");
        }
        let length = (ratio(bar.rows, most) * room as f64).ceil() as usize;
        format!("{mark} {label}{padding}  {:count_width$.0} {}", bar.rows, "#".repeat(length)).trim_end().into()
    };
    bars.iter().zip(labels).map(line).collect()
}

/// A label on one line and cut to size, and the columns that it takes.
fn fit(label: &str) -> (String, usize) {
    // East Asian scripts and emoji take two columns. Overrating a few other signs only shortens the label.
    let columns = |letter: char| if letter < '\u{1100}' { 1 } else { 2 };
    let is_long = label.chars().map(columns).sum::<usize>() > LABEL;
    let (mut fitted, mut width) = (String::new(), 0);
    for letter in label.chars() {
        if is_long && width + columns(letter) > LABEL - 3 {
            return (fitted + "...", width + 3);
        }
        fitted.push(if letter.is_control() { ' ' } else { letter });
        width += columns(letter);
    }
    (fitted, width)
}

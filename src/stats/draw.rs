//! A distribution as lines of text.

use super::{Bucket, Distribution, Value, ratio};

/// With the space that psql puts on either side, a line fits in 80 columns.
const WIDTH: usize = 78;
const LABEL: usize = 36;
const MOST_COMMON: usize = 15;
const BARS: f64 = 20.0;
/// Marks are kept apart from their neighbours until there are this many bars.
const MOST_BARS: usize = 50;

struct Bar {
    label: String,
    /// None for a line that only says where the next bar starts.
    rows: Option<f64>,
    fresh: bool,
}

/// The totals, the common values, then the other rows by range. A `*` marks what a partial refresh supplied.
pub fn draw<V: Value>(distribution: &Distribution<V>, print: impl Fn(&V) -> String) -> Vec<String> {
    let distribution = &distribution.held_only();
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
        if bars.len() < MOST_COMMON * (1 + usize::from(bucket.fresh_equal)) {
            bars.push(Bar { label: print(&bucket.upper), rows: Some(bucket.equal), fresh: bucket.fresh_equal });
        } else {
            rest.push(bucket);
        }
    }
    if !rest.is_empty() {
        let rows = rest.iter().map(|bucket| bucket.equal).sum::<f64>() / rest.len() as f64;
        let fresh = rest.iter().any(|bucket| bucket.fresh_equal);
        bars.push(Bar { label: format!("({} more, on average)", rest.len()), rows: Some(rows), fresh });
    }
    bars
}

/// Bars of about equal width, so that their lengths show the density, unless one would then hide a crowded stretch.
fn range_bars<V: Value>(buckets: &[Bucket<V>], print: impl Fn(&V) -> String) -> Vec<Bar> {
    let stretch = |at: usize| buckets[at].stretch(!buckets[at].common);
    let filled: Vec<usize> = (0..buckets.len()).filter(|at| stretch(*at).0 > 0.0).collect();
    let start = |at: usize| at.saturating_sub(usize::from(buckets[at].below > 0.0));
    let (Some(&first), Some(&last)) = (filled.first(), filled.last()) else { return Vec::new() };
    let place = |at: usize| buckets[at].upper.share(&buckets[start(first)].upper, &buckets[last].upper);
    let total: f64 = filled.iter().map(|at| stretch(*at).0).sum();

    let mut bars: Vec<Bar> = Vec::new();
    let (mut rest, mut ended) = (&filled[..], None);
    while let [from, ..] = *rest {
        let (mut rows, mut fresh) = stretch(from);
        let mut length = 1;
        while let Some(&next) = rest.get(length) {
            let is_full = match place(start(from)).zip(place(next)) {
                Some((lower, upper)) => upper - lower > 1.1 / BARS || rows >= 2.0 * total / BARS,
                None => rows >= 0.999 * total / BARS,
            };
            if is_full || (stretch(next).1 != fresh && bars.len() < MOST_BARS) {
                break;
            }
            (rows, fresh, length) = (rows + stretch(next).0, fresh || stretch(next).1, length + 1);
        }
        let to = rest[length - 1];
        if start(from) < to && ended != Some(start(from)) {
            bars.push(Bar { label: format!("from {}", print(&buckets[start(from)].upper)), rows: None, fresh });
        }
        let label = format!("  {} {}", if start(from) < to { "to" } else { "at" }, print(&buckets[to].upper));
        bars.push(Bar { label, rows: Some(rows), fresh });
        (rest, ended) = (&rest[length..], Some(to));
    }
    bars
}

fn render(bars: &[Bar]) -> Vec<String> {
    let labels: Vec<(String, usize)> = bars.iter().map(|bar| fit(&bar.label)).collect();
    let label_width = labels.iter().map(|(_, width)| *width).max().unwrap_or(0);
    let most = bars.iter().filter_map(|bar| bar.rows).fold(0.0, f64::max);
    let count_width = format!("{most:.0}").len();
    let room = WIDTH.saturating_sub(label_width + count_width + 5);
    let line = |(bar, (label, width)): (&Bar, (String, usize))| {
        let (mark, padding) = (if bar.fresh { '*' } else { ' ' }, " ".repeat(label_width - width));
        let Some(rows) = bar.rows else { return format!("{mark} {label}") };
        let length = (ratio(rows, most) * room as f64).ceil() as usize;
        format!("{mark} {label}{padding}  {rows:count_width$.0} {}", "#".repeat(length)).trim_end().into()
    };
    bars.iter().zip(labels).map(line).collect()
}

/// A label on one line and cut to size, and the columns that it takes.
fn fit(label: &str) -> (String, usize) {
    // East Asian scripts and emoji take two columns. Overrating a few other signs only shortens the label.
    let columns = |report: char| if report < '\u{1100}' { 1 } else { 2 };
    let is_long = label.chars().map(columns).sum::<usize>() > LABEL;
    let (mut fitted, mut width) = (String::new(), 0);
    for report in label.chars() {
        if is_long && width + columns(report) > LABEL - 3 {
            return (fitted + "...", width + 3);
        }
        fitted.push(if report.is_control() { ' ' } else { report });
        width += columns(report);
    }
    (fitted, width)
}

//! The SVG chart of q-error over time.

use crate::table::count;

const WIDTH: f64 = 800.0;
const HEIGHT: f64 = 400.0;
const LEFT: f64 = 72.0;
const RIGHT: f64 = WIDTH - 24.0;
const TOP: f64 = 76.0;
const BOTTOM: f64 = HEIGHT - 52.0;
/// A perfect estimate lies a little above the axis, so that its line shows.
const LIFT: f64 = 10.0;

/// Colour, width and dashes. They differ in more than colour, and the last stands out.
const STROKES: [(&str, f64, &str); 4] =
    [("#d55e00", 2.0, "none"), ("#e69f00", 2.0, "7 4"), ("#666666", 1.5, "2 3"), ("#0072b2", 3.0, "none")];

/// A name, and a q-error for each second.
pub struct Series<'a> {
    pub name: &'a str,
    pub values: &'a [f64],
}

fn text(x: f64, y: f64, anchor: &str, content: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{content}</text>"#)
}

fn line(points: impl IntoIterator<Item = (f64, f64)>, (colour, width, dashes): (&str, f64, &str)) -> String {
    let points: Vec<String> = points.into_iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
    let style = format!(r#"fill="none" stroke="{colour}" stroke-width="{width}" stroke-dasharray="{dashes}""#);
    format!(r#"<polyline {style} stroke-linejoin="round" points="{}"/>"#, points.join(" "))
}

pub fn draw(title: &str, series: &[Series]) -> String {
    let seconds = series.iter().map(|series| series.values.len()).fold(1, usize::max);
    let worst = series.iter().flat_map(|series| series.values).copied().fold(10.0, f64::max);
    let decades = worst.log10().ceil();
    let x = |second: usize| LEFT + (RIGHT - LEFT) * second as f64 / seconds as f64;
    let y = |error: f64| BOTTOM - LIFT - (BOTTOM - LIFT - TOP) * error.log10() / decades;

    // The background is opaque, so that the chart reads on a dark page too.
    let mut shapes = vec![
        format!(r#"<title>{title}</title><rect width="100%" height="100%" fill="white"/>"#),
        format!(r#"<g font-size="16" font-weight="bold">{}</g>"#, text(LEFT, 28.0, "start", title)),
        text((LEFT + RIGHT) / 2.0, HEIGHT - 12.0, "middle", "seconds"),
        format!(
            r#"<g transform="rotate(-90)">{}</g>"#,
            text(-(TOP + BOTTOM) / 2.0, 18.0, "middle", "q-error (1 is exact)")
        ),
        line([(LEFT, BOTTOM), (RIGHT, BOTTOM)], ("#888888", 1.0, "none")),
    ];
    for error in (0..=decades as i32).map(|decade| 10_f64.powi(decade)) {
        shapes.push(line([(LEFT, y(error)), (RIGHT, y(error))], ("#e2e2e2", 1.0, "none")));
        shapes.push(text(LEFT - 8.0, y(error) + 4.0, "end", &count(error)));
    }
    for second in (0..=seconds).step_by(seconds.div_ceil(100) * 10) {
        shapes.push(text(x(second), BOTTOM + 18.0, "middle", &second.to_string()));
    }
    let mut legend = LEFT;
    for (series, stroke) in series.iter().zip(STROKES) {
        shapes.push(line(series.values.iter().enumerate().map(|(step, error)| (x(step + 1), y(*error))), stroke));
        shapes.push(line([(legend, 52.0), (legend + 28.0, 52.0)], stroke));
        shapes.push(text(legend + 34.0, 56.0, "start", series.name));
        legend += 60.0 + 7.3 * series.name.len() as f64;
    }
    let size = format!(r#"width="{WIDTH}" height="{HEIGHT}" viewBox="0 0 {WIDTH} {HEIGHT}""#);
    let font = r##"font-family="sans-serif" font-size="13" fill="#222222""##;
    format!("<svg xmlns=\"http://www.w3.org/2000/svg\" {size} {font}>\n{}\n</svg>\n", shapes.join("\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_scale_is_logarithmic_and_holds_the_worst_value() {
        let chart = draw("title", &[Series { name: "one", values: &[1.0, 10.0, 100.0, 1.0] }]);
        assert!(chart.contains(r#"points="248.0,338.0 424.0,207.0 600.0,76.0 776.0,338.0""#), "{chart}");
        assert!(chart.contains(">100<") && !chart.contains(">1,000<"));
    }
}

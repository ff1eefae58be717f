//! What a part found, and the files that it goes to.

use std::fs;
use std::path::Path;
use std::sync::LazyLock;
use std::time::Instant;

use pg_test::Server;

const CHART: &str = "q-error.svg";

pub struct Findings {
    pub markdown: String,
    pub chart: Option<String>,
}

impl From<String> for Findings {
    fn from(markdown: String) -> Self {
        Self { markdown, chart: None }
    }
}

impl Findings {
    /// Writes the chart, if there is one, and returns the text for a page in the same folder.
    pub fn place_in(&self, folder: &Path) -> String {
        let Some(chart) = &self.chart else { return self.markdown.clone() };
        write(&folder.join(CHART), chart);
        format!("![q-error over time]({CHART})\n\n{}", self.markdown)
    }
}

pub fn write(path: &Path, text: &str) {
    let written = path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(path, text));
    written.unwrap_or_else(|error| panic!("could not write {}: {error}", path.display()));
}

/// The page with new text between the two marks that carry this name, or `None` if it lacks them.
pub fn replace_block(page: &str, name: &str, text: &str) -> Option<String> {
    let (open, close) = (format!("<!-- {name} -->"), format!("<!-- /{name} -->"));
    let (before, rest) = page.split_once(&open)?;
    let (_, after) = rest.split_once(&close)?;
    Some(format!("{before}{open}\n{text}{close}{after}"))
}

/// The server's version and the hardware.
pub fn machine() -> String {
    let field = |file, name: &str| {
        let text = fs::read_to_string(file).ok()?;
        Some(text.lines().find(|line| line.starts_with(name))?.split_once(':')?.1.trim().to_owned())
    };
    let version = Server::staged().pg_config("--version");
    let version = version.split(" (").next().unwrap_or_default();
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let processor = field("/proc/cpuinfo", "model name").unwrap_or_else(|| std::env::consts::ARCH.into());
    let kilobytes = field("/proc/meminfo", "MemTotal").and_then(|text| text.trim_end_matches(" kB").parse().ok());
    format!("{version}, {cores} cores of {processor}, {:.0} GB", kilobytes.unwrap_or(f64::NAN) / 1048576.0)
}

/// Says what is happening, with the time since the first such line.
pub fn progress(what: &str) {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    let seconds = START.elapsed().as_secs();
    eprintln!("[{:2}:{:02}] {what}", seconds / 60, seconds % 60);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::parts::PARTS;

    #[test]
    fn only_the_named_block_is_replaced() {
        let page = "<!-- a -->\n1\n<!-- /a -->\n<!-- b -->\n2\n<!-- /b -->\n";
        assert_eq!(replace_block(page, "b", "3\n").unwrap(), page.replace('2', "3"));
        assert_eq!(replace_block(page, "c", "3\n"), None);
    }

    #[test]
    fn the_docs_have_a_block_for_each_part() {
        for part in PARTS.iter().chain(crate::tpc::PARTS) {
            assert!(replace_block(include_str!("../../docs/benchmark.md"), part.name, "").is_some(), "{}", part.name);
        }
    }
}

//! Runs the chosen parts of a benchmark, and writes their tables and the chart.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{env, fs};

use crate::options::{Options, usage};
use crate::parts::Part;
use crate::report::{machine, progress, replace_block, write};

/// For `make target`.
pub fn main(target: &str, parts: &'static [Part]) -> ExitCode {
    if env::args().any(|argument| argument == "--help") {
        println!("{}", usage(target, parts));
        return ExitCode::SUCCESS;
    }
    match Options::parse(env::args().skip(1), parts) {
        Ok(options) => run(target, &options),
        Err(problem) => {
            eprintln!("error: {problem}\n\n{}", usage(target, parts));
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}

fn run(target: &str, options: &Options) {
    let folder = env::var_os("CARGO_TARGET_DIR").map_or("target".into(), PathBuf::from).join(target);
    let scale = if options.scale.0 == 1.0 { String::new() } else { format!("--scale {} ", options.scale.0) };
    let mut results = String::from("# Benchmark results\n");
    for (index, part) in options.parts.iter().enumerate() {
        progress(&format!("Part {} of {}: {}", index + 1, options.parts.len(), part.title));
        let findings = (part.run)(options.scale);
        println!("\n{}", findings.markdown);
        let source = format!("`make {target} ARGS='{scale}{}'` on {}.", part.name, machine());
        let block = |folder: &Path| format!("{}\n{source}\n", findings.place_in(folder));
        // After each part, so that an interrupted run keeps what it has.
        results += &format!("\n## {}\n\n{}", part.title, block(&folder));
        write(&folder.join("results.md"), &results);
        if options.update_docs {
            update_docs(part.name, &block(Path::new("docs")));
        }
    }
    progress(&format!("The results are in {}", folder.display()));
}

fn update_docs(name: &str, text: &str) {
    let path = Path::new("docs/benchmark.md");
    let page = fs::read_to_string(path).ok().and_then(|page| replace_block(&page, name, text));
    write(path, &page.unwrap_or_else(|| panic!("{} has no block marked \"{name}\"", path.display())));
}

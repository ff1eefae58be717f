//! The order of the modules, as docs/design.md states it.

use std::fs;
use std::path::{Path, PathBuf};

fn sources(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] }).collect()
}

/// The top-level names that follow `crate::`, also in braces.
fn imports(source: &str) -> Vec<&str> {
    let word = |text| str::split(str::trim_start(text), |c: char| !c.is_alphanumeric() && c != '_').next().unwrap();
    let names = |path| match str::strip_prefix(path, '{') {
        Some(list) => list[..list.find('}').unwrap()].split(',').map(word).collect(),
        None => vec![word(path)],
    };
    source.split("crate::").skip(1).flat_map(names).collect()
}

#[test]
fn each_module_imports_only_those_below_it() {
    assert_eq!(imports("use crate::{a, b::c};\ncrate::d::e()"), ["a", "b", "d"]);
    let checkout = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let design = fs::read_to_string(checkout.join("docs/design.md")).unwrap();
    let table = design.lines().skip_while(|line| !line.starts_with("| Modules")).take_while(|line| !line.is_empty());
    let rows: Vec<&str> = table.map(|line| line.split('|').nth(1).unwrap()).collect();
    let row = |module: &str| rows.iter().position(|row| row.contains(&format!("`{module}/`")));
    for folder in
        fs::read_dir(checkout.join("src")).unwrap().map(|entry| entry.unwrap().path()).filter(|it| it.is_dir())
    {
        let module = folder.file_name().unwrap().to_str().unwrap();
        let own = row(module).unwrap_or_else(|| panic!("docs/design.md does not place {module}"));
        for file in sources(&folder) {
            for import in imports(&fs::read_to_string(&file).unwrap()) {
                assert!(import == module || row(import).is_none_or(|other| other > own), "{file:?} imports {import}");
            }
        }
    }
}
